"""Parsing of user-supplied text files and timestamps."""
