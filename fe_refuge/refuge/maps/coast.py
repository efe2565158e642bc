"""Simplifies a coast within a given distance, keeping its area locally and its topology.

Some vertices are kept as anchors, and the span of coast from one anchor to the next becomes an
edge. Each anchor then moves along its normal to give back the area that its two edges cut off.
Spans that stray too far, or come too close to another, gain an anchor, until none does.
"""

from dataclasses import dataclass

import numpy as np

from fe_refuge.refuge.geometry import dot, norm
from fe_refuge.refuge.maps.libraries import shapely
from fe_refuge.refuge.maps.rings import Rings, close_pairs, cross, crossing, distance
from fe_refuge.refuge.maps.welding import noded
from fe_refuge.support.arrays import Flags, Floats, Ints

_MAX_ROUNDS = 200


@dataclass(frozen=True)
class _Spans:
    """How stretches of coast differ from the segments that stand for them."""

    error: Floats
    """The greatest distance from the segment."""
    area: Floats
    """The signed area between the coast and its chord."""
    split: Ints
    """The best vertex for a new anchor."""


def simplify(polygon: shapely.Polygon, deviation: float) -> shapely.Polygon:
    """A valid polygon of the same area, whose coast is within `deviation` of that of `polygon`.

    The converse holds too. Every hole stays, and every neck keeps half its width or more.
    """
    if not deviation > 0 or polygon.is_empty:
        return polygon
    coast, pinned = noded(polygon)
    kept = _first_anchors(coast, deviation) | pinned
    # By first vertex: each span's segment and length when it was last found to keep clear.
    cleared = np.full((len(kept), 5), np.nan)
    for _ in range(_MAX_ROUNDS):
        anchors = np.flatnonzero(kept)
        counts = np.diff(anchors, append=len(kept))
        chords = coast.only(kept)
        spans = _measure(coast, anchors, counts, chords.points, chords.ends)
        edges, unpaid = _restore_area(chords, spans.area, pinned[anchors])
        shift = norm(edges.points - chords.points)
        error = _measure(coast, anchors, counts, edges.points, edges.ends).error
        error = np.maximum(error, np.maximum(shift, shift[edges.following]))
        bad = (error > deviation) | (np.abs(unpaid) > 1e-6 * deviation * chords.lengths)
        state = np.column_stack([edges.points, edges.ends, counts])
        changed = (state != cleared[anchors]).any(axis=1)
        bad |= _crowded(edges, np.where(bad, 0, error), np.flatnonzero(changed & ~bad), bad)
        bad &= (counts > 1) | (error > 0)
        if not bad.any():
            result = edges.polygon()
            return result if len(anchors) < len(kept) and result.is_valid else polygon
        cleared[anchors] = np.where(bad[:, None], np.nan, state)
        kept[spans.split[bad]] = True
        # An edge of the coast itself can only be at fault because its ends have moved.
        whole = bad & (counts == 1)
        pinned[anchors[whole | whole[edges.preceding]]] = True
    return polygon


def _first_anchors(coast: Rings, deviation: float) -> Flags:
    """Douglas and Peucker's vertices, a level at a time, with three or more in each ring."""
    total = len(coast.points)
    kept = np.zeros(total, dtype=bool)
    kept[coast.firsts] = True
    starts, counts = coast.firsts, np.diff(coast.firsts, append=total)
    level = 0
    while len(starts):
        spans = _measure(
            coast, starts, counts, coast.points[starts], coast.ends[starts + counts - 1]
        )
        far = ((spans.error > deviation) | (level < 2)) & (counts > 1)
        # On a saw-tooth the farthest vertex is always near an end, which takes quadratic time.
        split = np.where((level > 24) & (counts > 64), starts + counts // 2, spans.split)[far]
        kept[split] = True
        stops = np.concatenate([split, (starts + counts)[far]])
        starts = np.concatenate([starts[far], split])
        counts = stops - starts
        level += 1
    return kept


def _measure(coast: Rings, starts: Ints, counts: Ints, tails: Floats, heads: Floats) -> _Spans:
    """Compare the spans of `counts` edges from `starts` with segments from `tails` to `heads`."""
    offsets = np.cumsum(counts) - counts
    vertex = np.arange(counts.sum()) + np.repeat(starts - offsets, counts)
    points, tails = coast.points.take(vertex, axis=0), np.repeat(tails, counts, axis=0)
    away = distance(points, tails, np.repeat(heads, counts, axis=0))
    away[offsets] = -1  # an anchor cannot be chosen again
    error = np.maximum.reduceat(away, offsets)
    farthest = np.where(away == np.repeat(error, counts), vertex, 0)
    area = np.add.reduceat(cross(points - tails, coast.ends.take(vertex, axis=0) - tails), offsets)
    return _Spans(np.maximum(error, 0), area / 2, np.maximum.reduceat(farthest, offsets))


def _restore_area(chords: Rings, lost: Floats, pinned: Flags) -> tuple[Rings, Floats]:
    """Move the anchors to make up the area `lost` on each chord. Also gives what remains lost."""
    before, after = chords.preceding, chords.following
    base = chords.ends - chords.points[before]
    free = ~pinned & (dot(base, base) > 0)
    # Moving an anchor by this vector adds a unit of area.
    unit = 2 * base[:, ::-1] * [1, -1] / np.where(free, dot(base, base), np.inf)[:, None]
    # The ends of a chord share its debt by their leverage, so that they move alike.
    lever = norm(base) * free
    both = lever + lever[after]
    share = lever / np.where(both > 0, both, 1)
    overlap = np.zeros_like(lost)
    for _ in range(6):
        owed = lost - overlap
        shift = unit * (share * owed + ((1 - share) * owed)[before])[:, None]
        # The area has a term in the product of neighbours' shifts, which the next pass makes up.
        previous, overlap = overlap, cross(shift, shift[after]) / 2
        overlap = np.clip(overlap, -1e30, 1e30)
    return chords.moved(chords.points + shift), np.where(both > 0, previous - overlap, lost)


def _crowded(edges: Rings, error: Floats, among: Ints, ignored: Flags) -> Flags:
    """The edges that are closer to another than the two may have moved.

    If there are none, no piece of coast has passed through or over another.
    """
    crowded = np.zeros(len(error), dtype=bool)
    after = edges.following
    tails = edges.points
    heads = np.where(ignored[:, None], tails, edges.ends)
    for first, second in close_pairs(tails, heads, error, among):
        apart = (after[first] != second) & (after[second] != first) & ~ignored[second]
        i, j = first[apart], second[apart]
        a, b, c, d = tails[i], heads[i], tails[j], heads[j]
        gap = np.minimum.reduce(
            [distance(a, c, d), distance(b, c, d), distance(c, a, b), distance(d, a, b)]
        )
        # Edges with only one between them are close because they are the same piece of coast.
        near = (after[after[i]] == j) | (after[after[j]] == i)
        clash = crossing(a, b, c, d) | (gap <= np.where(near, 0, error[i] + error[j]))
        crowded[i[clash & (error[i] >= error[j] / 2)]] = True
        crowded[j[clash & (error[j] >= error[i] / 2)]] = True
    return crowded
