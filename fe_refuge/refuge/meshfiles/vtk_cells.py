"""VTK's cells, as its legacy and its XML files both list them."""

from collections.abc import Iterator, Mapping, Sequence
from math import prod

import numpy as np

from fe_refuge.refuge.meshfiles import limits, shapes
from fe_refuge.refuge.meshfiles.contents import (
    Block,
    Data,
    damaged,
    positions_by_value,
    rows_at,
    scalars,
    unsupported,
    with_data,
)
from fe_refuge.support.arrays import Ints

type Cells = tuple[Ints, Ints, Ints, Ints]
"""The nodes of all cells in a row; and each cell's start in it, number of nodes and type."""

POLYDATA_TYPES = {"Verts": 2, "Lines": 4, "Polys": 7, "Strips": 6}
"""In the order in which their cell data are stored."""

_PIXEL, _VOXEL, _LAGRANGE_HEXA = 8, 11, 72
_GRID_ORDER = np.array([0, 1, 3, 2, 4, 5, 7, 6])
_NOT_CELLS = (0, 1, 2)
_SHAPES: Mapping[int, Sequence[shapes.Shape]] = {
    3: [shapes.LINE],
    4: [shapes.LINE],
    5: [shapes.TRIANGLE],
    6: [shapes.TRIANGLE],
    7: [shapes.TRIANGLE, shapes.QUAD],
    _PIXEL: [shapes.QUAD],
    9: [shapes.QUAD],
    10: [shapes.TETRA],
    _VOXEL: [shapes.HEXA],
    12: [shapes.HEXA],
    13: [shapes.WEDGE],
    14: [shapes.PYRAMID],
    21: [shapes.LINE3],
    22: [shapes.TRIANGLE6],
    23: [shapes.QUAD8],
    24: [shapes.TETRA10],
    25: [shapes.HEXA20],
    26: [shapes.WEDGE15],
    27: [shapes.PYRAMID13],
    28: [shapes.QUAD9],
    29: [shapes.HEXA27],
    32: [shapes.WEDGE18],
    68: [shapes.LINE, shapes.LINE3],
    69: [shapes.TRIANGLE, shapes.TRIANGLE6],
    70: [shapes.QUAD, shapes.QUAD9],
    71: [shapes.TETRA, shapes.TETRA10],
    _LAGRANGE_HEXA: [shapes.HEXA, shapes.HEXA27],
    73: [shapes.WEDGE, shapes.WEDGE18],
}


def cells_from_ends(nodes: Ints, ends: Ints, types: Ints | int) -> Cells:
    sizes = np.diff(ends, prepend=0)
    if (sizes < 0).any() or sizes.sum() != len(nodes):
        raise damaged("the offsets of the cells do not fit their list of nodes")
    return nodes, ends - sizes, sizes, np.broadcast_to(types, ends.shape)


def grid_cells(counts: Sequence[int]) -> Cells:
    """The cells of a structured grid with these numbers of points, x running fastest."""
    limits.check_size(prod(counts), limits.CELLS, "grid points")
    index = np.arange(prod(counts)).reshape([count for count in counts[::-1] if count != 1] or 1)
    windows = np.lib.stride_tricks.sliding_window_view(index, (2,) * index.ndim)
    ends = np.arange(2**index.ndim, windows.size + 1, 2**index.ndim)
    return cells_from_ends(windows.ravel(), ends, (3, _PIXEL, _VOXEL)[index.ndim - 1])


def blocks(lists: Sequence[Cells], data: Data, old_hexahedra: bool = False) -> Iterator[Block]:
    """Elements are numbered from 0 through all the lists, as ParaView shows them."""
    data = scalars(data, sum(len(cells[1]) for cells in lists), "cells")
    first = 0
    for nodes, starts, sizes, types in lists:
        for code, alike in positions_by_value(types).items():
            for size, chosen in positions_by_value(sizes[alike]).items():
                if code in _NOT_CELLS:
                    continue
                at = alike[chosen]
                shape = _shape(code, size, first + at[0])
                rows = rows_at(nodes, starts[at], size)
                if code in (_PIXEL, _VOXEL):
                    rows = rows[:, _GRID_ORDER[:size]]
                if old_hexahedra and (code, size) == (_LAGRANGE_HEXA, 27):
                    rows[:, [18, 19]] = rows[:, [19, 18]]  # VTK 9 exchanged these two edges
                own = {name: values[first + at] for name, values in data.items()}
                yield with_data(Block(shape, rows, first + at), own)
        first += len(starts)


def _shape(code: int, size: int, label: int) -> shapes.Shape:
    for shape in _SHAPES.get(code, ()):
        if shape.size == size:
            return shape
    raise unsupported(f"a cell of VTK type {code} with {size} nodes (element {label})")
