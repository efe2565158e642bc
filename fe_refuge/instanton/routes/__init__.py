"""Which saddles the population crosses, and in which order."""
