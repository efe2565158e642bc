"""Periodic edges: points on opposite faces of a grid are one point."""

import numpy as np

from fe_refuge.refuge.shapes import Grid
from fe_refuge.support.arrays import Flags, Floats, Ints
from fe_refuge.support.errors import ConvergenceError
from fe_refuge.support.parallel import Comm, together

_RESOLUTION = 2**24  # grid coordinates are compared to one part in this many of a cube


def keys_on_seams(grid: Grid, points: Floats) -> tuple[Flags, np.ndarray]:
    """Which grid `points` lie on a periodic face, and for those a key that twins share."""
    whole = np.rint(points * _RESOLUTION).astype(np.int64)
    periodic = np.array(grid.shape.periodic)
    whole[:, periodic] %= _RESOLUTION * np.array(grid.counts)[periodic]
    on_seam = (whole[:, periodic] == 0).any(axis=1)
    rows = np.ascontiguousarray(whole[on_seam])
    return on_seam, rows.view(f"V{8 * points.shape[1]}").ravel()


def on_far_faces(grid: Grid, points: Floats) -> Flags:
    """The points that only repeat a twin on a near face."""
    far = np.rint((points - grid.counts) * _RESOLUTION) == 0
    return (far & grid.shape.periodic).any(axis=1)


def copy_from_twins(comm: Comm, grid: Grid, points: Floats, numbers: Ints) -> Ints:
    """`numbers`, with each point on a far face given that of its twin."""
    on_seam, keys = keys_on_seams(grid, points)
    seam, far = np.flatnonzero(on_seam), on_far_faces(grid, points[on_seam])
    near_keys = np.concatenate(comm.allgather(keys[~far]))
    near_numbers = np.concatenate(comm.allgather(numbers[seam[~far]]))
    order = np.argsort(near_keys)
    twins = order[np.minimum(np.searchsorted(near_keys[order], keys[far]), len(order) - 1)]
    with together(comm):
        if np.any(near_keys[twins] != keys[far]):
            raise ConvergenceError("Opposite periodic faces do not match. Set a [mesh] size.")
    joined = numbers.copy()
    joined[seam[far]] = near_numbers[twins]
    return joined
