"""The ``obsta`` command."""
