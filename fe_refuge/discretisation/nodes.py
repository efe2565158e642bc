"""Fields at the nodes of linear or quadratic cells, which is how viewers want them."""

from collections.abc import Callable
from dataclasses import dataclass

import dolfinx
import numpy as np

from fe_refuge.discretisation import simplex
from fe_refuge.discretisation.domain import Domain, evaluate
from fe_refuge.discretisation.elements import Elements
from fe_refuge.discretisation.versions import lagrange
from fe_refuge.support.arrays import Floats, Ints

_COLUMNS = 8


@dataclass(frozen=True)
class Nodes:
    """Every node once, those on absorbing and periodic edges included."""

    reference: Floats
    cells: Ints
    """Global node numbers, in Basix's order."""
    pick: Callable[[Floats], Floats]
    """From (cells, reference nodes, ...) to a row for each owned node."""

    @classmethod
    def of(cls, domain: Domain, degree: int) -> "Nodes":
        dofmap = dolfinx.fem.functionspace(domain.skeleton, lagrange(domain.dimension, degree)).dofmap
        index_map, local = dofmap.index_map, np.array(dofmap.list)
        slots = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
        slots[local.ravel()] = np.arange(local.size)
        homes = np.divmod(slots[: index_map.size_local], local.shape[1])
        cells = index_map.local_to_global(local.ravel()).reshape(local.shape)
        return cls(simplex.nodes(domain.dimension, degree), cells, lambda values: values[homes])

    def values(self, elements: Elements, fields: Floats) -> Floats:
        """The columns of `fields`, a few at a time to spare the memory."""
        starts = range(0, fields.shape[1], _COLUMNS)
        blocks = (elements.on_cells(fields[:, start : start + _COLUMNS]) for start in starts)
        return np.hstack([self.pick(evaluate(block, self.reference)) for block in blocks])
