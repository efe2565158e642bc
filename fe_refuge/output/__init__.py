"""Answers as words, result folders and ParaView files."""
