"""The master equation itself, solved or simulated."""
