"""The I/O-free controller, which wires the other packages together."""
