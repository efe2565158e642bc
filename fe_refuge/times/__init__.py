"""From actions to mean times and risks, with their errors."""
