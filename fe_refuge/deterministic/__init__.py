"""Steady states, their stability, and the noiseless flow between them."""

from mpi4py import MPI  # noqa: F401  (the PETSc wheel finds its MPI library through this)
