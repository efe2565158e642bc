"""Births and deaths on one site. Models know no meshes."""
