"""Topology discovery: port roles, links and link quality."""
