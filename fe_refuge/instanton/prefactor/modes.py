"""A space as a whole: all its modes, and its fields and links on every rank."""

import numpy as np
from scipy import sparse

from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.hamiltonian.subspace import Subspace
from fe_refuge.support.arrays import Floats


class NoPrefactor(Exception):
    """The fluctuations are not Gaussian, or are too many. The message completes 'since ...'."""


class Unresolved(NoPrefactor):
    """The slow modes alone cannot tell, though all modes might."""


def all_modes(H: Hamiltonian) -> Subspace:
    """The whole of a small space."""
    space = H.space
    identity = np.zeros((space.size, space.unknowns))
    identity[np.arange(space.size), space.numbering.numbers[: space.size]] = 1
    return Subspace.spanning(H, identity)


def whole(H: Hamiltonian, rows: Floats) -> Floats:
    """The rows of all ranks, on every rank."""
    return np.concatenate(H.space.comm.allgather(rows))


def whole_stiffness(H: Hamiltonian) -> sparse.csr_array:
    """K, on every rank."""
    own, numbers = H.stiffness.tocoo(), H.space.numbering.numbers
    entries, rows, columns = (whole(H, x) for x in (own.data, numbers[own.row], numbers[own.col]))
    matrix = sparse.csr_array((entries, (rows, columns)), (H.space.unknowns,) * 2)
    matrix.eliminate_zeros()
    return matrix
