"""All the spatial modes of a small space, in which the fluctuations are expanded."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.support.arrays import Floats

# Beyond the first number of modes, those whose decay exceeds so many of the fastest rate are taken
# to first order. The work grows as the cube of the rest, which the second number limits.
_EXACT_MODES, _STIFF, _MOST_MODES = 450, 6.0, 1200


class NoPrefactor(Exception):
    """The fluctuations are not Gaussian, or are too many. The message completes 'since ...'."""


@dataclass(frozen=True)
class SpatialModes:
    """K v = λ M v, for the symmetric part of K."""

    fields: Floats
    """M-orthonormal columns."""
    remainder: Floats
    """At each point, the Green's function's diagonal from the modes that are left out."""

    @classmethod
    def of(cls, H: Hamiltonian, unresolved: Floats | float = 0.0) -> "SpatialModes":
        """`unresolved` is the `remainder` of the modes that the mesh itself lacks."""
        space, rate, identity = H.space, H.onsite.rate, unit_vectors(H)
        stiffness, mass = (whole(H, apply(identity)) for apply in (H.migration, space.mass))
        levels, turn = space.comm.bcast(linalg.eigh((stiffness + stiffness.T) / 2, mass))
        count = max(_EXACT_MODES, int(np.searchsorted(levels, _STIFF * rate)))
        if count > _MOST_MODES:
            raise NoPrefactor(f"more than {_MOST_MODES:,} spatial modes fluctuate strongly")
        own = turn[space.numbering.numbers[: space.size]]
        stiff = np.square(space.values(own[:, count:])) @ (1 / (levels[count:] + rate / 2))
        return cls(own[:, :count], unresolved + stiff)


def unit_vectors(H: Hamiltonian) -> Floats:
    """This rank's rows of the identity matrix."""
    space = H.space
    identity = np.zeros((space.size, space.unknowns))
    identity[np.arange(space.size), space.numbering.numbers[: space.size]] = 1
    return identity


def whole(H: Hamiltonian, rows: Floats) -> Floats:
    """The rows of all ranks, on every rank."""
    return np.concatenate(H.space.comm.allgather(rows))
