"""The instanton by Newton's method in a growing subspace."""
