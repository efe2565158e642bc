"""Which cells hang together, when the cells are spread over the ranks."""

import numpy as np

from fe_refuge.support.arrays import Ints
from fe_refuge.support.indices import components as connected
from fe_refuge.support.parallel import Comm, ownership, sent


def components(comm: Comm, facets: Ints) -> Ints:
    """A label 0, 1, ... for each cell. Cells are joined by sharing a global facet number ≥ 0.

    Each rank joins its own cells. A facet that it sees once then meets its twin on a rank that
    its number picks, so that all ranks learn only which pieces touch.
    """
    cell, corner = np.nonzero(facets >= 0)
    order = np.argsort(facets[cell, corner], kind="stable")
    cell, numbers = cell[order], facets[cell, corner][order]
    paired = np.diff(numbers) == 0
    local = connected(len(facets), cell[:-1][paired], cell[1:][paired])
    starts = ownership(comm, int(local.max(initial=-1)) + 1)
    local = local + starts[comm.rank]

    lone = ~(np.append(paired, False) | np.append(False, paired))[: len(numbers)]
    loose = np.column_stack([numbers[lone], local[cell[lone]]])
    loose = sent(comm, loose, loose[:, 0] % comm.size)
    loose = loose[np.argsort(loose[:, 0], kind="stable")]
    twins = np.column_stack([loose[:-1, 1], loose[1:, 1]])[np.diff(loose[:, 0]) == 0]
    touching = np.vstack(comm.allgather(np.unique(twins, axis=0)))
    return connected(int(starts[-1]), *touching.T)[local]
