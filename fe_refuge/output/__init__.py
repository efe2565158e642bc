"""Stage 7: answers as words, result folders and ParaView files."""
