"""Benchmarks, each compared with a baseline from the same run. docs/evaluation.md has the results."""
