"""Mesh files of any format, checked and mended."""
