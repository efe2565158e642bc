"""Which rank gets which cell."""

import numpy as np

from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.parallel import Comm, largest, smallest, total

_BITS = 18
_SAMPLES = 256


def ranks_by_position(comm: Comm, places: Floats) -> Ints:
    """Cut the Z-order curve through `places` into equal pieces.

    Unlike the graph partitioners, this costs next to nothing, and works with more ranks
    than cells.
    """
    keys = _z_order(comm, places)
    stride = max(1, int(total(comm, len(keys))) // (_SAMPLES * comm.size))
    samples = np.sort(np.concatenate(comm.allgather(np.sort(keys)[::stride])))
    cuts = samples[len(samples) * np.arange(1, comm.size) // comm.size]
    return np.searchsorted(cuts, keys, side="right")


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
