"""DOLFINx meshes: building, dealing out over the ranks, and refining."""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel finds its MPI library through this)
