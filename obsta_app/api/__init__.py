"""The WebOb application: REST, metrics and the live map."""
