"""Stage 1: what the user asks. Imports neither SymPy nor DOLFINx."""
