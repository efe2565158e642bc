"""The most likely path between two fixed points, and its action."""
