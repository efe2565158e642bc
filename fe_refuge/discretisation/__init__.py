"""A mesh or a network becomes a Space, a stiffness matrix and linear solvers."""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel finds its MPI library through this)
