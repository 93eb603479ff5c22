"""Builders, fakes and constants that several test modules share."""
