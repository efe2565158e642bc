"""Immutable answers and their fields. Nothing here computes."""
