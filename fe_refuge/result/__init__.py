"""Stage 6: the answers, refined until they meet the tolerance."""
