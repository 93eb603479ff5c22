"""Adoption of the rules that a previous controller left in the switches."""
