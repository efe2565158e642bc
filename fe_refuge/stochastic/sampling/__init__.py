"""Runs of the exact process: direct, or split and tilted so that they reach rare extinctions."""
