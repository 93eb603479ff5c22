"""Timers, back-off, priority ordering and cooperative iteration, independent of the network model."""
