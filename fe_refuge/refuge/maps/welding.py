"""Gives rings that meet the very same vertices where they meet.

Rounding, and any change of projection, moves a vertex off the edge that it lay on. The hairline
gap would act as a wall, and a hairline overlap as a bridge.
"""

import numpy as np

from fe_refuge.refuge.geometry import dot, norm
from fe_refuge.refuge.maps.libraries import shapely
from fe_refuge.refuge.maps.rings import Rings, close_pairs, crossing, distance, extent
from fe_refuge.support.arrays import Flags, Floats, Ints
from fe_refuge.support.errors import InputError
from fe_refuge.support.indices import components

MAX_CROSSINGS = 100_000


def weld(source: str, rings: Rings, tolerance: float, period: float | None = None) -> Rings:
    """Join each vertex to the vertices and edges of other rings that are within `tolerance`.

    If x has a `period`, edges that jump by more than half of it are left alone.
    """
    starts, ends = rings.points, rings.ends
    if period:
        ends = np.where(np.abs(ends - starts)[:, :1] > period / 2, starts, ends)
    edge, vertex, reach = _contacts(source, rings, ends, tolerance)
    at_start = norm(starts[vertex] - starts[edge]) <= reach
    at_end = norm(starts[vertex] - ends[edge]) <= reach
    corner = np.where(at_start, edge, rings.following[edge])
    merged = at_start | at_end
    points = starts[_representatives(len(starts), corner[merged], vertex[merged])]
    edge, vertex = edge[~merged], vertex[~merged]
    order = np.lexsort((dot(points[vertex] - starts[edge], (ends - starts)[edge]), edge))
    return rings.moved(points).inserted(edge[order], points[vertex[order]]).distinct()


def noded(polygon: shapely.Polygon) -> tuple[Rings, Flags]:
    """A valid polygon's rings, each with a vertex where another touches it, and those vertices."""
    rings, loops = Rings.of(polygon), shapely.get_rings(polygon)
    pinches = np.zeros(len(rings.points), dtype=bool)
    loop, hole = shapely.STRtree(loops[1:]).query(loops, predicate="intersects")
    if (loop != hole + 1).any():
        rings = weld("The outline", rings, 1e-12 * extent(rings.points))
        _, place, counts = np.unique(rings.points, axis=0, return_inverse=True, return_counts=True)
        pinches = counts[place] > 1
    return rings, pinches


def _contacts(
    source: str, rings: Rings, ends: Floats, tolerance: float
) -> tuple[Ints, Ints, Floats]:
    """Edges, the vertices that touch them, and the distance within which they count as doing so."""
    starts = rings.points
    # A reach well below the edge's length keeps a finely drawn coast from collapsing.
    reaches = np.minimum(tolerance, norm(ends - starts) / 20)
    found, crossings, budget = [], 0, 10**7 + 50 * len(starts)
    for edge, vertex in close_pairs(starts, ends, reaches, np.arange(len(starts))):
        a, b, c = starts[edge], ends[edge], starts[vertex]
        crossings += int(crossing(a, b, c, ends[vertex]).sum())
        budget -= len(edge)
        if crossings > 2 * MAX_CROSSINGS or budget < 0:
            raise InputError(
                f"{source}: the edges are too tangled: they cross more than {MAX_CROSSINGS:,} "
                "times, or most of them pass close to many others. Check that the vertices are "
                "in their order along the coast, and dissolve overlapping features in a GIS."
            )
        reach = reaches[edge] * np.where(rings.ring[edge] == rings.ring[vertex], 1e-4, 1)
        touches = (distance(c, a, b) <= reach) & (vertex != rings.following[edge])
        found.append((edge[touches], vertex[touches], reach[touches]))
    edges, vertices, within = zip(*found, strict=True)
    return np.concatenate(edges), np.concatenate(vertices), np.concatenate(within)


def _representatives(count: int, first: Ints, second: Ints) -> Ints:
    """For each vertex, the lowest-numbered one that a chain of pairs links it to."""
    labels = components(count, first, second)
    return np.unique(labels, return_index=True)[1][labels]
