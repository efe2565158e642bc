"""Fields carried to a refined mesh, or to elements of another degree."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from fe_refuge.discretisation import simplex
from fe_refuge.discretisation.elements import Elements
from fe_refuge.support.arrays import Floats
from fe_refuge.support.parallel import Exchange, ownership

type Transfer = Callable[[Floats], Floats]


def transfer(old: Elements, new: Elements) -> Transfer:
    """Interpolation from `old` to `new`, whose domain is the same or was refined from it."""
    comm, domain = new.space.comm, new.domain
    cell, node = new.homes()
    cell = cell + ownership(comm, len(domain.edges))[comm.rank]
    points = simplex.nodes(domain.dimension, new.degree)[node]
    while domain is not old.domain:
        if domain.lineage is None:
            raise ValueError("The new domain was not refined from the old one.")
        fetch = Exchange(comm, len(domain.edges), cell).fetch
        points = np.einsum("nc,ncp->np", points, fetch(domain.lineage.corners))
        cell, domain = fetch(domain.lineage.parents), domain.lineage.coarse

    global_cells = np.append(old.space.numbering.numbers, -1)[old.cells]
    sources = Exchange(comm, len(domain.edges), cell).fetch(global_cells)
    row, column = np.nonzero(sources >= 0)
    wanted, compact = np.unique(sources[row, column], return_inverse=True)
    weights = simplex.basis(old.degree, points)[row, column]
    matrix = sparse.csr_array((weights, (row, compact)), shape=(len(sources), len(wanted)))
    exchange = Exchange(comm, old.space.size, wanted)
    return lambda fields: matrix @ exchange.fetch(fields)
