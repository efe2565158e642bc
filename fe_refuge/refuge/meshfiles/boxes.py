"""Which boxes of one set meet which of another, in time near linear however they are graded."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from fe_refuge.support.arrays import Floats, Ints

_BATCH = 100_000


def meeting_boxes(
    low: Floats, high: Floats, query_low: Floats, query_high: Floats
) -> Iterator[tuple[Ints, Ints]]:
    """Batches of pairs of a query and a box that meet."""
    order = KDTree((low + high) / 2, balanced_tree=False, compact_nodes=False).indices
    # With upper bounds negated, one minimum merges two boxes and one comparison tests them.
    levels = _levels(np.hstack([low, -high])[order])
    reach = np.hstack([query_high, -query_low])
    stack = [(len(levels) - 1, np.arange(len(reach)), np.zeros(len(reach), dtype=np.int64))]
    while stack:
        level, queries, nodes = stack.pop()
        if len(queries) > _BATCH:
            halves = zip(np.array_split(queries, 2), np.array_split(nodes, 2), strict=True)
            stack.extend((level, *half) for half in halves)
            continue
        meets = (levels[level][nodes] <= reach[queries]).all(axis=1)
        queries, nodes = queries[meets], nodes[meets]
        if level == 0:
            yield queries, order[nodes]
        elif len(queries):
            stack.append((level - 1, queries.repeat(2), (2 * nodes[:, None] + (0, 1)).ravel()))


def _levels(bounds: Floats) -> list[Floats]:
    """A binary tree, from the leaves up. Odd levels are filled with a box that meets nothing."""
    levels = []
    while len(bounds) > 1:
        levels.append(np.pad(bounds, ((0, len(bounds) % 2), (0, 0)), constant_values=np.inf))
        bounds = np.minimum(levels[-1][::2], levels[-1][1::2])
    return [*levels, bounds]
