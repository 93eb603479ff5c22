"""Compiles trees into rules, and orders rule updates so that no datagram is lost."""
