"""Which cells hang together, when the cells are spread over the ranks."""

import numpy as np

from fe_refuge.refuge.meshfiles.geometry import components as connected
from fe_refuge.support.arrays import Ints
from fe_refuge.support.parallel import Comm, ownership


def components(comm: Comm, facets: Ints) -> Ints:
    """A label 0, 1, ... for each cell. Cells are joined by sharing a global facet number ≥ 0.

    Each rank joins its own cells. Only the facets that it sees once are then compared.
    """
    cell, corner = np.nonzero(facets >= 0)
    order = np.argsort(facets[cell, corner], kind="stable")
    cell, numbers = cell[order], facets[cell, corner][order]
    paired = np.diff(numbers) == 0
    local = connected(len(facets), cell[:-1][paired], cell[1:][paired])
    starts = ownership(comm, int(local.max(initial=-1)) + 1)
    local = local + starts[comm.rank]

    lone = ~(np.append(paired, False) | np.append(False, paired))[: len(numbers)]
    loose = np.vstack(comm.allgather(np.column_stack([numbers[lone], local[cell[lone]]])))
    loose = loose[np.argsort(loose[:, 0], kind="stable")]
    paired = np.diff(loose[:, 0]) == 0
    return connected(int(starts[-1]), loose[:-1, 1][paired], loose[1:, 1][paired])[local]
