"""The fluctuations about an instanton, which give the prefactor of its rate."""
