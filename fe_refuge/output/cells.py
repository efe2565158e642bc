"""Simplices as VTK and XDMF name and order them."""

from dataclasses import dataclass

from fe_refuge.refuge.geometry import determinants
from fe_refuge.result.fields import Fields
from fe_refuge.support.arrays import Ints
from fe_refuge.support.parallel import Exchange


@dataclass(frozen=True)
class CellType:
    vtk: int
    xdmf: str
    order: tuple[int, ...]
    """The position in Basix's order of each node in theirs."""


_TYPES = {
    (1, 2): CellType(3, "Polyline", (0, 1)),
    (1, 3): CellType(21, "Edge_3", (0, 1, 2)),
    (2, 3): CellType(5, "Triangle", (0, 1, 2)),
    (2, 6): CellType(22, "Triangle_6", (0, 1, 2, 5, 3, 4)),
    (3, 4): CellType(10, "Tetrahedron", (0, 1, 2, 3)),
    (3, 10): CellType(24, "Tetrahedron_10", (0, 1, 2, 3, 9, 6, 8, 7, 5, 4)),
}
# The same cell with its corners 1 and 2 swapped, in the viewers' order.
_MIRRORED = {
    3: (0, 2, 1),
    6: (0, 2, 1, 5, 4, 3),
    4: (0, 2, 1, 3),
    10: (0, 2, 1, 3, 6, 5, 4, 7, 9, 8),
}


def viewer_cells(fields: Fields) -> tuple[CellType, Ints]:
    """The cells, all turned one way: ParaView integrates an inverted cell with a minus sign."""
    d, kind = fields.dimension, _TYPES[fields.dimension, fields.cells.shape[1]]
    cells = fields.cells[:, kind.order]
    if d > 1:
        fetch = Exchange(fields.comm, len(fields.points), cells[:, : d + 1].ravel()).fetch
        corners = fetch(fields.points).reshape(-1, d + 1, 3)[..., :d]
        inverted = determinants(corners[:, 1:] - corners[:, :1]) < 0
        cells[inverted] = cells[inverted][:, _MIRRORED[cells.shape[1]]]
    return kind, cells
