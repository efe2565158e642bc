"""Lattices, and networks of patches read from CSV files."""
