"""Forwarding of non-stream traffic: unicast, broadcast and link-local multicast."""
