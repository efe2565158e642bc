"""Many closed rings as flat arrays, and the geometry of their edges."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fe_refuge.refuge.geometry import dot, norm
from fe_refuge.refuge.maps.libraries import shapely
from fe_refuge.support.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Rings:
    """Edge i runs from vertex i to the following vertex of its ring."""

    points: Floats
    """(vertices, 2), ring after ring. A ring's first vertex is not repeated at its end."""
    ring: Ints
    """The number of each vertex's ring, ascending."""

    @classmethod
    def of(cls, polygon: shapely.Polygon) -> Self:
        """The rings of a polygon, with its inside on their left. Ring 0 is the outer one."""
        rings = shapely.get_rings(shapely.orient_polygons(polygon))
        return cls(*shapely.get_coordinates(rings, return_index=True)).distinct()

    @cached_property
    def firsts(self) -> Ints:
        return np.flatnonzero(np.diff(self.ring, prepend=-1))

    @cached_property
    def following(self) -> Ints:
        following = np.arange(1, len(self.ring) + 1)
        following[np.roll(self.firsts, -1) - 1] = self.firsts
        return following

    @cached_property
    def preceding(self) -> Ints:
        preceding = np.empty_like(self.following)
        preceding[self.following] = np.arange(len(preceding))
        return preceding

    @cached_property
    def ends(self) -> Floats:
        return self.points[self.following]

    @cached_property
    def lengths(self) -> Floats:
        return norm(self.ends - self.points)

    def moved(self, points: Floats) -> Self:
        return type(self)(points, self.ring)

    def only(self, kept: Flags) -> Self:
        return type(self)(self.points[kept], self.ring[kept])

    def distinct(self, tolerance: float = 0.0) -> Self:
        """Without the edges that are no longer than `tolerance`."""
        return self.only(self.lengths > tolerance)

    def inserted(self, edges: Ints, points: Floats) -> Self:
        """With new vertices on `edges`. Those of one edge come in their order along it."""
        return type(self)(
            np.insert(self.points, edges + 1, points, axis=0),
            np.insert(self.ring, edges + 1, self.ring[edges]),
        )

    def divided(self, pieces: Ints) -> Self:
        """With each edge cut into its number of equal pieces."""
        edge = np.repeat(np.arange(len(pieces)), pieces)
        along = (np.arange(len(edge)) - (np.cumsum(pieces) - pieces)[edge]) / pieces[edge]
        steps = (self.ends - self.points)[edge]
        return type(self)(self.points[edge] + along[:, None] * steps, self.ring[edge])

    def polygon(self) -> shapely.Polygon:
        shell, *holes = shapely.linearrings(self.points, indices=self.ring)
        return shapely.Polygon(shell, holes)


def cross(u: Floats, v: Floats) -> Floats:
    return u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0]


def extent(points: Floats) -> float:
    """The longer side of the box around `points`."""
    return float(np.ptp(points, axis=0).max())


def distance(points: Floats, starts: Floats, ends: Floats) -> Floats:
    """From each point to its own segment."""
    step, offset = ends - starts, points - starts
    along = np.clip(dot(offset, step) / np.maximum(dot(step, step), 1e-300), 0, 1)
    return norm(offset - along[..., None] * step)


def crossing(a: Floats, b: Floats, c: Floats, d: Floats) -> Flags:
    """Whether each segment ab passes from one side of its segment cd to the other."""
    return (cross(b - a, c - a) * cross(b - a, d - a) < 0) & (
        cross(d - c, a - c) * cross(d - c, b - c) < 0
    )


def close_pairs(
    starts: Floats, ends: Floats, reach: Floats, among: Ints
) -> Iterator[tuple[Ints, Ints]]:
    """Batches of pairs of segments whose boxes, widened by `reach`, meet.

    The first of each pair is one of `among`. Small batches bound the memory on tangled rings.
    """
    low = np.minimum(starts, ends) - reach[:, None]
    high = np.maximum(starts, ends) + reach[:, None]
    diagonals = shapely.linestrings(np.stack([low, high], axis=1))
    tree = shapely.STRtree(diagonals)
    for batch in np.array_split(among, len(among) // 512 + 1):
        asked, other = tree.query(diagonals[batch])
        different = batch[asked] != other
        yield batch[asked][different], other[different]
