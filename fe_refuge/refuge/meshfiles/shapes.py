"""The kinds of cell that files hold, and their maps from a reference cell."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from fe_refuge.support.arrays import Floats

type Indices = tuple[tuple[int, ...], ...]


def _digits(words: str) -> Indices:
    return tuple(tuple(map(int, word)) for word in words.split())


@dataclass(frozen=True)
class Shape:
    """A kind of cell. Indices are written as words of one digit for each."""

    name: str
    dimension: int
    reference: str
    """The coordinates of the corners, in the order that gmsh, VTK and Abaqus share."""
    factors: str
    """The axes of each simplex that the cell is a product of."""
    surface: str = ""
    """The corners of the polygons that are cut into triangles, all turning the same way."""
    between: str = ""
    """For each further node of a quadratic cell, the corners whose centre it stands for."""

    def curved(self, between: str) -> "Shape":
        return Shape(self.name, self.dimension, self.reference, self.factors, self.surface, between)

    @property
    def corners(self) -> int:
        return len(self.reference.split())

    @property
    def size(self) -> int:
        return self.corners + len(self.between.split())

    @property
    def faces(self) -> Indices:
        return _digits(self.surface)

    @property
    def supports(self) -> Indices:
        return _digits(self.between)

    def sites(self, supports: Indices) -> Floats:
        """The reference coordinates of the corners, then of the centre of each set of corners."""
        corners = np.array(_digits(self.reference), dtype=float)
        return np.vstack([corners, *(corners[list(each)].mean(axis=0) for each in supports)])

    def weights(self, sites: Floats) -> Floats:
        """(..., nodes): the shape functions at reference coordinates (..., dimension)."""
        return self._monomials(sites) @ np.linalg.inv(self._monomials(self.sites(self.supports)))

    def _monomials(self, sites: Floats) -> Floats:
        order = 2 if self.between else 1
        powers = np.array(list(product(range(order + 1), repeat=self.dimension)))
        degrees = np.column_stack([powers[:, axes].sum(axis=1) for axes in _digits(self.factors)])
        kept = (degrees <= order).all(axis=1)
        if self.name == "pyramid":
            # A cube with its top collapsed: rational functions make its sides match simplices.
            depth = 1 - sites[..., 2:]
            sites = np.concatenate([sites[..., :2] / np.maximum(depth, 1e-30), depth], axis=-1)
            kept &= powers[:, :2].max(axis=1) <= powers[:, 2]
        if kept.sum() > self.size:  # a serendipity cell, with no nodes inside its faces
            kept &= (degrees == 2).sum(axis=1) <= 1
        return (sites[..., None, :] ** powers[kept]).prod(axis=-1)


POINT = Shape("point", 0, "0", "")
LINE = Shape("line", 1, "0 1", "0")
TRIANGLE = Shape("triangle", 2, "00 10 01", "01")
QUAD = Shape("quadrilateral", 2, "00 10 11 01", "0 1", "0123")
TETRA = Shape("tetrahedron", 3, "000 100 010 001", "012")
PYRAMID = Shape("pyramid", 3, "000 100 110 010 001", "0 1", "0321 014 124 234 304")
WEDGE = Shape("wedge", 3, "000 100 010 001 101 011", "01 2", "021 345 0143 1254 2035")
HEXA = Shape(
    "hexahedron", 3, "000 100 110 010 001 101 111 011", "0 1 2", "0321 4567 0154 1265 2376 3047"
)

# Quadratic cells in the node order of VTK, which most formats share.
LINE3 = LINE.curved("01")
TRIANGLE6 = TRIANGLE.curved("01 12 20")
QUAD8 = QUAD.curved("01 12 23 30")
QUAD9 = QUAD.curved(f"{QUAD8.between} 0123")
TETRA10 = TETRA.curved("01 12 20 03 13 23")
PYRAMID13 = PYRAMID.curved("01 12 23 30 04 14 24 34")
WEDGE15 = WEDGE.curved("01 12 20 34 45 53 03 14 25")
WEDGE18 = WEDGE.curved(f"{WEDGE15.between} 0143 1254 2035")
HEXA20 = HEXA.curved("01 12 23 30 45 56 67 74 04 15 26 37")
HEXA27 = HEXA.curved(f"{HEXA20.between} 0374 1265 0154 3267 0123 4567 01234567")

BY_SIZE = {
    (shape.dimension, shape.size): shape
    for shape in (
        *(POINT, LINE, LINE3, TRIANGLE, TRIANGLE6, QUAD, QUAD8, QUAD9, TETRA, TETRA10),
        *(PYRAMID, PYRAMID13, WEDGE, WEDGE15, WEDGE18, HEXA, HEXA20, HEXA27),
    )
}
"""By dimension and number of nodes."""

_SYNONYMS = {"ver": "poi", "sph": "poi", "bar": "lin", "bea": "lin", "tru": "lin", "she": "qua"}


def named(kind: str, size: int) -> Shape | None:
    """The shape that meshio or Exodus calls `kind`, such as "tetra10" or "TET4"."""
    stem = _SYNONYMS.get(kind[:3].lower(), kind[:3].lower())
    return next((s for s in BY_SIZE.values() if (s.name[:3], s.size) == (stem, size)), None)
