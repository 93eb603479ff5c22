"""Operator-facing reporting: findings, events and metrics."""
