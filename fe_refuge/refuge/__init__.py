"""Stage 2: where the population lives, as plain arrays read from users' files."""
