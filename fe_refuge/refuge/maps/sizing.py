"""How long the cells of a polygon's mesh should be, and the nodes on its coast."""

import numpy as np
from scipy.spatial import KDTree

from fe_refuge.refuge.geometry import dot, norm
from fe_refuge.refuge.maps.rings import Rings, cross
from fe_refuge.support.arrays import Flags, Floats, Ints

GROWTH = 1.0
"""The increase in the cells' length for each unit of distance from a short edge."""
_SLACK = 1.25  # an edge is halved once it is this much longer than wanted
_CORNER_TURNS = np.radians([70, 120])  # each halves the edges at a corner that turns by more

type Sources = list[tuple[float, Ints]]
"""Lengths, each with the nodes at which the cells should have it."""


def divide_edges(coast: Rings, borders: Floats, size: float) -> tuple[Rings, Floats, Sources]:
    """The coast and the `borders` inside it with all their nodes, and the sources of lengths.

    Borders are (edges, ends, 2). The sources number the coast's nodes, then the borders' ends.
    """
    nodes = coast.divided(np.ceil(coast.lengths / size).astype(int))
    while (long := _lengths(borders) > size).any():
        borders = _halved(borders, long)
    for _ in range(5):
        count = len(nodes.points) + len(borders)
        nodes, borders = _opened_out(nodes, borders)
        if len(nodes.points) + len(borders) == count:
            break
    for turn in _CORNER_TURNS:
        nodes = nodes.divided(1 + _at_reentrant_corners(nodes, turn))
    shortest = np.minimum(nodes.lengths, nodes.lengths[nodes.preceding])
    sources = _sources(np.append(shortest, _lengths(borders).repeat(2)), size)
    points = np.concatenate([nodes.points, borders.reshape(-1, 2)])
    trees = [(length, KDTree(points[members])) for length, members in sources]
    while (long := _too_long(np.stack([nodes.points, nodes.ends], axis=1), trees, size)).any():
        nodes = nodes.divided(1 + long)
    while (long := _too_long(borders, trees, size)).any():
        borders = _halved(borders, long)
    mean = (nodes.lengths + nodes.lengths[nodes.preceding]) / 2
    return nodes, borders, _sources(np.append(mean, _lengths(borders).repeat(2)), size)


def _lengths(edges: Floats) -> Floats:
    return norm(edges[:, 1] - edges[:, 0])


def _halved(edges: Floats, chosen: Flags) -> Floats:
    tails, heads = edges[chosen].swapaxes(0, 1)
    middles = (tails + heads) / 2
    halves = [np.stack(each, axis=1) for each in ((tails, middles), (middles, heads))]
    return np.concatenate([edges[~chosen], *halves])


def _opened_out(nodes: Rings, borders: Floats) -> tuple[Rings, Floats]:
    """With those edges halved whose triangle would be a sliver."""
    narrow = _in_narrows(nodes)
    if not len(borders):
        return nodes.divided(1 + narrow), borders
    inner = KDTree(borders.reshape(-1, 2))
    narrow |= _crowded(np.stack([nodes.points, nodes.ends], axis=1), inner)
    crowded = _crowded(borders, inner) | _crowded(borders, KDTree(nodes.points))
    return nodes.divided(1 + narrow), _halved(borders, crowded)


def _crowded(edges: Floats, nodes: KDTree) -> Flags:
    """The edges with a node much closer to their middle than their own ends are."""
    return np.asarray(nodes.query(edges.mean(axis=1))[0] < 0.35 * _lengths(edges))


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


def _too_long(edges: Floats, trees: list[tuple[float, KDTree]], size: float) -> Flags:
    """Compare with h(x) = min(size, min_i h_i + GROWTH |x − x_i|) at the middles of the edges."""
    middles, lengths = edges.mean(axis=1), _lengths(edges)
    wanted = np.full(len(middles), size, dtype=float)
    for length, tree in trees:
        longer = lengths > _SLACK * length
        away = tree.query(middles[longer])[0]
        wanted[longer] = np.minimum(wanted[longer], length + GROWTH * away)
    return lengths > _SLACK * wanted
