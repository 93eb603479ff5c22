"""Networks that are partitioned into areas, each with its own controller."""
