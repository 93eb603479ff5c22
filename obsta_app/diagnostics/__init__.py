"""Findings about receivers, senders and the expected topology."""
