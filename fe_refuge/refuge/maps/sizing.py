"""How long the cells of a polygon's mesh should be, and the nodes on its coast."""

import numpy as np
from scipy.spatial import KDTree

from fe_refuge.refuge.geometry import dot
from fe_refuge.refuge.maps.rings import Rings, cross
from fe_refuge.support.arrays import Flags, Floats, Ints

GROWTH = 1.0
"""The increase in the cells' length for each unit of distance from a short edge."""
_SLACK = 1.25  # an edge is halved once it is this much longer than wanted
_CORNER_TURNS = np.radians([70, 120])  # each halves the edges at a corner that turns by more

type Sources = list[tuple[float, Ints]]
"""Lengths, each with the nodes at which the cells should have it."""


def divide_coast(coast: Rings, size: float) -> tuple[Rings, Sources]:
    """The coast with all its nodes, and the sources of the cells' lengths."""
    nodes = coast.divided(np.ceil(coast.lengths / size).astype(int))
    for _ in range(5):
        nodes = nodes.divided(1 + _in_narrows(nodes))
    for turn in _CORNER_TURNS:
        nodes = nodes.divided(1 + _at_reentrant_corners(nodes, turn))
    sources = _sources(np.minimum(nodes.lengths, nodes.lengths[nodes.preceding]), size)
    trees = [(length, KDTree(nodes.points[members])) for length, members in sources]
    while (long := nodes.lengths > _SLACK * _wanted(nodes, trees, size)).any():
        nodes = nodes.divided(1 + long)
    return nodes, _sources((nodes.lengths + nodes.lengths[nodes.preceding]) / 2, size)


def _at_reentrant_corners(nodes: Rings, turn: float) -> Flags:
    """The edges where the coast turns right by more than `turn`: the density is singular there."""
    out = nodes.ends - nodes.points
    into = out[nodes.preceding]
    corner = np.arctan2(cross(into, out), dot(into, out)) < -turn
    return corner | corner[nodes.following]


def _in_narrows(nodes: Rings) -> Flags:
    """The edges that face a node so close that the triangle between them would be a sliver."""
    middles = (nodes.points + nodes.ends) / 2
    away, other = KDTree(nodes.points).query(middles, k=min(6, len(middles)))
    step = (nodes.ends - nodes.points)[:, None]
    facing = cross(step, nodes.points[other] - middles[:, None]) > 0
    # No halving widens a sharp corner, so the nodes of the adjoining edges do not count.
    after = nodes.following
    own = np.stack([nodes.preceding, np.arange(len(after)), after, after[after]], axis=1)
    foreign = (other[:, :, None] != own[:, None, :]).all(axis=2)
    return (facing & foreign & (away < 0.6 * nodes.lengths[:, None])).any(axis=1)


def _sources(lengths: Floats, size: float) -> Sources:
    """Lengths are rounded to powers of √2, so that a few searches for a nearest node give all."""
    level = np.round(2 * np.log2(size / lengths))
    return [
        (size / 2 ** (each / 2), np.flatnonzero(level == each))
        for each in np.unique(level[level > 0]).tolist()
    ]


def _wanted(nodes: Rings, trees: list[tuple[float, KDTree]], size: float) -> Floats:
    """h(x) = min(size, min_i h_i + GROWTH |x − x_i|) at the middles of the edges."""
    middles = (nodes.points + nodes.ends) / 2
    wanted = np.full(len(middles), size, dtype=float)
    for length, tree in trees:
        longer = nodes.lengths > _SLACK * length
        away = tree.query(middles[longer])[0]
        wanted[longer] = np.minimum(wanted[longer], length + GROWTH * away)
    return wanted
