"""Stage 5: the most likely path between two fixed points, and its action."""
