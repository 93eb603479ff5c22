"""The life cycle of each stream, and the scheduling of stream updates."""
