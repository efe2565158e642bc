"""Which rank gets which cell."""

import numpy as np

from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.parallel import Comm, largest, ownership, sent, smallest, total

_BITS = 18  # for each axis, so that three fit in one integer
_SAMPLES = 256  # for each rank, from which the curve is cut evenly to about a percent


def dealt_by_position(comm: Comm, places: Floats, sort: bool) -> Ints:
    """The global rows of `places` that this rank gets: an equal piece of the Z-order curve.

    Unlike the graph partitioners, this costs next to nothing, and works with more ranks
    than cells. With `sort`, rows that lie close together also come close together.
    """
    keys = _z_order(comm, places)
    stride = max(1, int(total(comm, len(keys))) // (_SAMPLES * comm.size))
    samples = np.sort(np.concatenate(comm.allgather(np.sort(keys)[::stride])))
    cuts = samples[len(samples) * np.arange(1, comm.size) // comm.size]
    rows = ownership(comm, len(keys))[comm.rank] + np.arange(len(keys))
    keys, rows = sent(comm, np.column_stack([keys, rows]), np.searchsorted(cuts, keys, "right")).T
    return rows[np.argsort(keys, kind="stable")] if sort else rows


def _z_order(comm: Comm, places: Floats) -> Ints:
    low = np.array([smallest(comm, axis) for axis in places.T])
    extent = np.array([largest(comm, axis) for axis in places.T]) - low
    cells = ((places - low) * ((2**_BITS - 1) / (extent.max() or 1.0))).astype(np.int64)
    g = places.shape[1]
    half = np.arange(2 ** (_BITS // 2))
    spaced = sum((half >> bit & 1) << (g * bit) for bit in range(_BITS // 2))
    table = np.asarray(spaced)
    digits = table[cells >> _BITS // 2] << (g * _BITS // 2) | table[cells & half[-1]]
    return digits @ (1 << np.argsort(np.argsort(extent)))
