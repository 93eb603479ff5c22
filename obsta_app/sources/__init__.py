"""Tracks the ingress port of each stream."""
