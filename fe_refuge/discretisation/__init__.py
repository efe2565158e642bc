"""Stage 3: a refuge becomes a stiffness matrix, a quadrature rule and linear solvers."""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel finds its MPI library through this)
