"""Topology files and generators, for the simulator, the controller and the lab."""
