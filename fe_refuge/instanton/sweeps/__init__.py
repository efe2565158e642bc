"""The instanton by forward and backward sweeps, as in the paper."""
