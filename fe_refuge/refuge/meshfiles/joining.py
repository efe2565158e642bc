"""Nodes at one place become one vertex, so that a seam is not a wall."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from fe_refuge.refuge.geometry import norm
from fe_refuge.refuge.meshfiles.contents import Block
from fe_refuge.refuge.meshfiles.limits import GAP
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.indices import components

_MOST_COPIES = 32


def join_nodes(points: Floats, cells: Sequence[Block]) -> tuple[Floats, Ints]:
    """The vertices, and the vertex of each node.

    Vertices are ordered by position, so what follows does not depend on the file's numbering.
    """
    order = np.lexsort(points.T[::-1])
    is_new = np.append(True, (np.diff(points[order], axis=0) != 0).any(axis=1))
    vertex_of = np.empty(len(points), dtype=np.int64)
    vertex_of[order] = np.cumsum(is_new) - 1
    vertices = points[order[is_new]]
    reach = GAP * _shortest_edges(
        vertices, [vertex_of[b.nodes[:, : b.shape.corners]] for b in cells]
    )
    return vertices, _representatives(vertices, reach)[vertex_of]


def _shortest_edges(vertices: Floats, cells: Sequence[Ints]) -> Floats:
    """The distance from each vertex to the nearest other corner of its cells."""
    shortest = np.full(len(vertices), np.inf)
    for corners in cells:
        for first, second in combinations(corners.T, 2):
            distance = np.where(first == second, np.inf, norm(vertices[first] - vertices[second]))
            np.minimum.at(shortest, first, distance)
            np.minimum.at(shortest, second, distance)
    return shortest


def _representatives(vertices: Floats, reach: Floats) -> Ints:
    """For each vertex, the first of those that lie within each other's reach."""
    result = np.arange(len(vertices))
    used = np.flatnonzero(np.isfinite(reach))
    if not used.size:
        return result
    tree = KDTree(vertices[used], balanced_tree=False)
    reach = reach[used]
    nearest = tree.query(tree.data, k=[2], distance_upper_bound=2 * reach.max())[0][:, 0]
    close = np.flatnonzero(nearest <= reach)
    if not close.size:
        return result
    distance, other = tree.query(
        tree.data[close], k=_MOST_COPIES, distance_upper_bound=2 * reach[close].max()
    )
    linked = distance <= np.minimum(reach[close, None], np.append(reach, 0)[other])
    labels = components(len(used), close[linked.nonzero()[0]], other[linked])
    result[used] = used[np.unique(labels, return_index=True)[1][labels]]
    return result
