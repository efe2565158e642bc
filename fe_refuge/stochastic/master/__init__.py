"""The master equation, Eq. (13), solved on a truncated set of states."""
