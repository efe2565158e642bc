"""Gives the pixels along a coast the values of their neighbours."""

from itertools import product

import numpy as np
from scipy.spatial import KDTree

from fe_refuge.support.arrays import Flags, Floats, Ints

_STEPS = np.array([step for step in product((-1, 0, 1), repeat=2) if any(step)])
_BEND = 0.25
"""A slope continues if it changes by less than this fraction from one pixel to the next."""


def grown(flags: Flags) -> Flags:
    """With the eight neighbours of each pixel. This is ten times as fast as SciPy's dilation."""
    tall = flags.copy()
    tall[1:] |= flags[:-1]
    tall[:-1] |= flags[1:]
    wide = tall.copy()
    wide[:, 1:] |= tall[:, :-1]
    wide[:, :-1] |= tall[:, 1:]
    return wide


def listed(flags: Flags) -> Ints:
    """The (row, column) of each flagged pixel: `np.argwhere`, but quick on large windows."""
    return np.column_stack(np.divmod(np.flatnonzero(flags), flags.shape[1]))


def nearest(values: Floats, known: Flags, places: Floats) -> tuple[Floats, Floats]:
    """For each (row, column), the mean of the nearest `known` pixels, and how far they are."""
    edge = known & grown(~known)
    donors = listed(edge if edge.any() else known)
    distances, found = KDTree(donors).query(places, k=list(range(1, min(4, len(donors)) + 1)))
    tied = distances <= distances[:, :1] + 1e-9
    offered = values[donors[found, 0], donors[found, 1]]
    return (offered * tied).sum(axis=1) / tied.sum(axis=1), distances[:, 0]


def continuing(values: Floats, used: Flags, candidates: Flags) -> Ints:
    """The `candidates` next to the `used` pixels that continue the slope of three of those.

    With them a smooth habitat keeps its slope up to the coast. Any other value outside the refuge
    may be the sea or a filler, and must not be blended in.
    """
    pixels = listed(grown(used) & ~used & candidates)
    accepted = np.zeros(len(pixels), dtype=bool)
    for step in _STEPS:
        line = pixels + np.arange(4)[:, None, None] * step
        within = ((line[3] >= 0) & (line[3] < used.shape)).all(axis=1)
        rows, columns = np.moveaxis(line[:, within], 2, 0)
        outer, middle, inner = np.diff(values[rows, columns], axis=0)
        bend = np.maximum(np.abs(outer - middle), np.abs(inner - middle))
        straight = bend < _BEND * np.abs(middle)
        accepted[within] |= straight & used[rows[1:], columns[1:]].all(axis=0)
    return pixels[accepted]
