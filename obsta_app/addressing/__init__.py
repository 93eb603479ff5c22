"""Addresses of switches, ports, groups and streams, and their textual forms."""
