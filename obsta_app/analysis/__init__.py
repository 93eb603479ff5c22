"""On-demand analyses of a running controller: why a port is not served, drains and the failure forecast."""
