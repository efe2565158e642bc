"""Stage 5, beside the instanton: the master equation itself, solved or simulated."""
