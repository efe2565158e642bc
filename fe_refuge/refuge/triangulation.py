"""A refuge as a whole mesh of simplices, held by one rank."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fe_refuge.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Group:
    """A tagged set of cells or facets. Users may call it by its name or its number."""

    name: str | None
    number: int | None
    members: Ints
    """For a region, cell indices. For a boundary, one row of vertex indices for each facet."""

    @property
    def label(self) -> str | int | None:
        return self.number if self.name is None else self.name


@dataclass(frozen=True)
class Triangulation:
    """Conforming lines, triangles or tetrahedra, in either orientation.

    Every point belongs to a cell, no cell is degenerate or stored twice, and cells share a
    vertex only if they are joined through the facets around it.
    """

    points: Floats
    """(vertices, g): g is the cells' dimension if x, or x and y, span the mesh; else 2 or 3."""
    cells: Ints
    """(cells, dimension + 1) vertex indices."""
    midpoints: Floats | None = None
    """(cells, edges, g): the mid-edge nodes of curved cells, in the order of `EDGES`."""
    boundaries: tuple[Group, ...] = ()
    """Tagged facets, on the edge or inside. Groups may overlap."""
    regions: tuple[Group, ...] = ()
    """Tagged cells. Groups may overlap."""
    fields: Mapping[str, Floats] = field(default_factory=dict)
    """Scalar data of the file, as (cells, dimension + 1) values at each cell's own corners."""
    warnings: tuple[str, ...] = ()
    """What was mended, as sentences."""
    source_cells: int | None = None
    """The number of distinct cells in the file, if some were split into simplices."""
    dropped: Floats = field(default_factory=lambda: np.zeros(0))
    """The constant coordinates that `points` leaves out, such as z for a flat mesh."""

    @property
    def dimension(self) -> int:
        return self.cells.shape[1] - 1
