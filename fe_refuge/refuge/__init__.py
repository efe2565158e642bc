"""Where the population lives, as plain arrays read from users' files."""
