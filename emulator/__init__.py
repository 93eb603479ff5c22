"""Strict fake switches, cables and hosts, for the tests and the benchmarks."""
