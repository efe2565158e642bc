"""From cells to pixels. Pictures then cost the same for every mesh, and for every frame."""

from dataclasses import dataclass, replace
from itertools import combinations, permutations, product

import numpy as np
from scipy.sparse import csr_array

from fe_refuge.refuge.geometry import EDGES
from fe_refuge.result.fields import Fields
from fe_refuge.support.arrays import Flags, Floats, Ints

# Quadratic cells are cut into about so many flat pieces in all, by dimension.
_PIECES = {1: 1_000, 2: 8_000, 3: 30_000}
_TRIALS_AT_ONCE = 500_000


@dataclass(frozen=True)
class Raster:
    """`weights` takes values at the nodes to pixels. `depth` is NaN where no cell is seen."""

    weights: csr_array
    depth: Floats
    extent: tuple[float, float, float, float]

    def image(self, values: Floats) -> Floats:
        return (self.weights @ values).reshape(self.depth.shape) + 0 * self.depth


def facets(fields: Fields, outer: bool = True) -> Fields:
    """The facets of the cells as a mesh of their own: by default, only the refuge's edge."""
    d, edges = fields.dimension, EDGES[fields.dimension]
    sides = np.array(list(combinations(range(d + 1), d)))
    if fields.cells.shape[1] > d + 1:
        middles = [[edges.index((side[i], side[j])) for i, j in EDGES[d - 1]] for side in sides]
        sides = np.hstack([sides, d + 1 + np.array(middles, dtype=int)])
    found = fields.cells[:, sides].reshape(-1, sides.shape[1])
    corners = np.sort(found[:, :d], axis=1)
    order = np.lexsort(corners.T)
    new = np.r_[True, np.diff(corners[order], axis=0).any(axis=1), True]
    return replace(fields, dimension=d - 1, cells=found[order[new[:-1] & (new[1:] | (not outer))]])


def pieces(fields: Fields) -> Floats:
    """The weight of a cell's nodes at the corners of its flat pieces: (pieces, corners, nodes)."""
    d = fields.dimension
    if fields.cells.shape[1] == d + 1:
        return np.eye(d + 1)[None]
    cuts = int(np.clip((_PIECES[d] / len(fields.cells)) ** (1 / d), 1, 8))
    # Freudenthal's simplices fill a cube, and those with x ≥ y ≥ z fill one simplex.
    walks = [np.tri(d + 1, d, -1)[:, order] for order in permutations(range(d))]
    cube = np.array([walk + start for start in product(range(cuts), repeat=d) for walk in walks])
    shares = -np.diff(cube / cuts, prepend=1, append=0)
    shares = shares[(shares >= 0).all(axis=(1, 2))]
    middles = [4 * shares[..., i] * shares[..., j] for i, j in EDGES[d]]
    return np.dstack([shares * (2 * shares - 1), *middles])


def at_corners(shapes: Floats, cells: Ints, values: Floats) -> Floats:
    """`values`, given at the nodes, at the corners of every piece of every cell."""
    spread = np.einsum("pcn,en...->epc...", shapes, values[cells], optimize=True)
    return spread.reshape(-1, *spread.shape[2:])


def rasterise(fields: Fields, points: Floats, pixels: int) -> Raster:
    """Look down the third axis of `points`: on the top triangles, or on a cut at height 0."""
    d, cells, shapes = fields.dimension, fields.cells, pieces(fields)
    if d == 3:
        heights = points[cells, 2]
        cells = cells[(heights.min(axis=1) <= 0) & (heights.max(axis=1) >= 0)]
    corners = at_corners(shapes, cells, points)
    low, high = corners[..., :2].min(axis=(0, 1)), corners[..., :2].max(axis=(0, 1))
    counts = np.maximum(pixels * (high - low) / max(high - low), pixels / 4).astype(int)
    corners[..., :2] = (corners[..., :2] - low) / (high - low) * counts - 0.5
    piece, place, shares = _hits(corners[..., :d])
    heights = np.sum(shares * corners[piece, :, 2], axis=1)
    order = np.argsort(-heights)
    pixel, first = np.unique(place[order] @ [1, counts[0]], return_index=True)
    seen = order[first]
    cell, shape = np.divmod(piece[seen], len(shapes))
    weights = np.einsum("hc,hcn->hn", shares[seen], shapes[shape])
    entries = weights.ravel(), (pixel.repeat(cells.shape[1]), cells[cell].ravel())
    depth = np.full(counts[::-1], np.nan)
    depth.flat[pixel] = heights[seen]
    matrix = csr_array(entries, shape=(depth.size, len(points)))
    return Raster(matrix, depth, (low[0], high[0], low[1], high[1]))


def _hits(corners: Floats) -> tuple[Ints, Ints, Floats]:
    """Each simplex with each whole (x, y) in it at z = 0, and the barycentric coordinates."""
    first = np.ceil(corners[..., :2].min(axis=1)).astype(int)
    spans = np.floor(corners[..., :2].max(axis=1)).astype(int) - first + 1
    sides = corners[:, 1:] - corners[:, :1]
    trials = spans.prod(axis=1) * (np.linalg.det(sides) != 0)
    useful = np.flatnonzero(trials)
    found = []
    for batch in np.array_split(useful, trials.sum() // _TRIALS_AT_ONCE + 1):
        owner = np.arange(len(batch)).repeat(trials[batch])
        piece = batch[owner]
        row, column = np.divmod(np.arange(len(owner)) - owner.searchsorted(owner), spans[piece, 0])
        place = first[piece] + np.column_stack([column, row])
        offset = -corners[piece, 0]
        offset[:, :2] += place
        shares = np.einsum("hi,hij->hj", offset, np.linalg.inv(sides[batch])[owner])
        shares = np.column_stack([1 - shares.sum(axis=1), shares])
        inside = (shares > -1e-9).all(axis=1)
        found.append((piece[inside], place[inside], shares[inside]))
    piece, place, shares = map(np.concatenate, zip(*found, strict=True))
    return piece, place, shares


def spacing_of(points: Floats) -> float:
    """The distance between neighbours on a lattice."""
    steps = np.diff(np.sort(points, axis=0), axis=0)
    return float(steps[steps > 1e-6 * steps.max()].min())


def binned(points: Floats, pixels: int, layer: Flags | slice = slice(None)) -> Raster:
    """A `layer` of a lattice's sites as squares, averaged if more than `pixels` lie across."""
    spacing = spacing_of(points)
    sites = np.rint((points - points.min(axis=0)) / spacing).astype(int)
    merged = sites.max() // pixels + 1
    place = sites // merged
    counts = place.max(axis=0) + 1
    pixel = place[layer] @ [1, counts[0]]
    crowd = np.bincount(pixel, minlength=counts.prod())
    entries = 1 / crowd[pixel], (pixel, np.arange(len(points))[layer])
    low = points.min(axis=0) - spacing / 2
    high = low + counts * merged * spacing
    return Raster(
        csr_array(entries, shape=(len(crowd), len(points))),
        np.where(crowd, 0.0, np.nan).reshape(counts[::-1]),
        (low[0], high[0], low[1], high[1]),
    )
