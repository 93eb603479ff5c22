"""The static files of the live map."""
