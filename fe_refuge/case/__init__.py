"""What the user asks. Imports neither SymPy nor DOLFINx."""
