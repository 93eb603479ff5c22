"""The history file: events, membership intervals and host locations in SQLite."""
