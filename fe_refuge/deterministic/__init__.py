"""Stage 4: steady states, their stability, and the noiseless flow between them."""
