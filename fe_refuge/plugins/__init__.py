"""The kit for authors of models."""
