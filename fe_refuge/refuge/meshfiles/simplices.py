"""Simplices that remember their elements, and how they meet along facets."""

from dataclasses import dataclass

import numpy as np

from fe_refuge.refuge.geometry import facet_corners, position
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.errors import InputError
from fe_refuge.support.indices import components, row_keys


@dataclass(frozen=True)
class Simplices:
    """Facet number c (d + 1) + k is the one of cell c opposite its corner k."""

    points: Floats
    cells: Ints
    """Ascending in each row, so two cells list a shared facet alike."""
    labels: Ints
    """The file's number for the element that each cell comes from."""

    @property
    def dimension(self) -> int:
        return self.cells.shape[1] - 1

    def name(self, cell: int | np.integer) -> str:
        centre = self.points[self.cells[cell]].mean(axis=0)
        return f"element {self.labels[cell]} near {position(centre)}"

    def owners(self, facets: Ints) -> Ints:
        return facets // (self.dimension + 1)

    def corners_of(self, facets: Ints) -> Ints:
        """(facets, d) indices into the flattened `cells`."""
        opposite = facets % (self.dimension + 1)
        return (facets - opposite)[:, None] + facet_corners(self.dimension)[opposite]

    def facets(self) -> Ints:
        return self.cells[:, facet_corners(self.dimension)].reshape(-1, self.dimension)


def pair_facets(mesh: Simplices) -> tuple[Ints, Ints]:
    """The (n, 2) facets that two cells share, and the facets on the edge."""
    keys = row_keys(mesh.facets())
    order = np.argsort(keys, kind="stable")
    same = np.diff(keys[order]) == 0
    crowded = np.flatnonzero(same[1:] & same[:-1])
    if crowded.size:
        first, second, third = mesh.owners(order[crowded[0] :][:3])
        raise InputError(
            f"{mesh.name(first)} shares one facet with elements {mesh.labels[second]} and "
            f"{mesh.labels[third]}, so the mesh branches or overlaps there. "
            "Remove cells until at most two meet at each facet."
        )
    alone = ~(np.append(same, False) | np.append(False, same))
    return np.column_stack([order[:-1][same], order[1:][same]]), order[alone]


def separate_vertices(mesh: Simplices, shared: Ints) -> Ints:
    """New cells, which share a vertex only if they are joined through the facets around it."""
    first, second = (mesh.corners_of(side).ravel() for side in shared.T)
    return components(mesh.cells.size, first, second).astype(np.int64).reshape(mesh.cells.shape)


def find_facets(mesh: Simplices, rows: Ints) -> Ints:
    """The facet with each row of ascending vertices, or -1 if there is none."""
    marked = np.zeros(max(len(mesh.points), rows.max(initial=0) + 1), dtype=bool)
    marked[rows] = True
    candidates = np.flatnonzero(marked[mesh.cells][:, facet_corners(mesh.dimension)].all(axis=2))
    known = mesh.cells.ravel()[mesh.corners_of(candidates)]
    keys = np.unique(row_keys(np.vstack([known, rows])), return_inverse=True)[1]
    facets = np.full(len(keys), -1)
    facets[keys[: len(known)]] = candidates
    return facets[keys[len(known) :]]
