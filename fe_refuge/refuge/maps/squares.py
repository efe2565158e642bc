"""How the squares of a lattice's sites are shared among an outline's regions."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fe_refuge.refuge.maps.libraries import shapely
from fe_refuge.refuge.maps.zones import Zones, borders_of
from fe_refuge.support.arrays import Floats, Ints


def astride(centres: Floats, side: float, zones: Sequence[Zones]) -> Ints:
    """The squares that a border between regions runs through, and a few beside them."""
    borders = np.concatenate([borders_of(each) for each in zones])
    marks = shapely.get_coordinates(shapely.segmentize(shapely.linestrings(borders), side / 2))
    distances, _ = KDTree(marks).query(centres, p=np.inf, distance_upper_bound=0.8 * side)
    return np.flatnonzero(np.isfinite(distances))


def shares(centres: Floats, side: float, corners: Floats) -> sparse.csr_array:
    """(squares, triangles): of the land in each square, the fraction that each triangle covers."""
    squares = shapely.box(*(centres - side / 2).T, *(centres + side / 2).T)
    triangles = shapely.polygons(corners)
    square, triangle = shapely.STRtree(triangles).query(squares, predicate="intersects")
    areas = shapely.area(shapely.intersection(squares[square], triangles[triangle]))
    fractions = areas / np.bincount(square, areas)[square]
    return sparse.csr_array((fractions, (square, triangle)), shape=(len(squares), len(triangles)))
