"""The only package that imports Ryu or eventlet: the app, its launcher, and the message encoding."""
