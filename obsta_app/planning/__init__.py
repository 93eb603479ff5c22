"""Many trees on one network: which links each stream takes. The controller and the simulator share this."""
