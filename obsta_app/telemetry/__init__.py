"""Measurements from the switches' counters, and of the controller's own lag."""
