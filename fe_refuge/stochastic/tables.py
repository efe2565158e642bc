"""The on-site rates as tables, so that one compiled loop serves every model."""

from typing import NamedTuple

import numpy as np

from fe_refuge.stochastic.process import Process
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.errors import InputError

_MAX_ENTRIES = 2**27
_BLOCK = 2**18


class Tables(NamedTuple):
    """Site i with n < `heights[i]` individuals has the row `firsts[i]` + n of `sums`."""

    sums: Floats
    """The running sums of W_r(n) over the steps r."""
    firsts: Ints
    heights: Ints


def tabulate(process: Process, counts: Ints, before: Tables | None = None) -> Tables:
    """Tables with room above `counts`, and half as high again as those `before`.

    Sites that are alike share their rows.
    """
    traits = np.column_stack(np.broadcast_arrays(process.capacities, *process.kinetics.values))
    _, examples, kinds = np.unique(traits, axis=0, return_index=True, return_inverse=True)
    wanted = counts + 6 * np.sqrt(counts).astype(np.int64) + 16
    if before is not None:
        wanted = np.maximum(wanted, before.heights * 3 // 2)
    heights = np.zeros(len(examples), dtype=np.int64)
    np.maximum.at(heights, kinds, wanted)
    if heights.sum(dtype=float) * len(process.steps) > _MAX_ENTRIES:
        raise InputError(
            f"With up to {counts.max():,} individuals on a site, the table of rates does not fit "
            "in 1 GiB. Lower `capacity`, and check that deaths outweigh births at high densities."
        )
    firsts = np.cumsum(heights) - heights
    sums = np.empty((heights.sum(), len(process.steps)))
    for first in range(0, len(sums), _BLOCK):
        rows = np.arange(first, min(first + _BLOCK, len(sums)))
        kind = np.searchsorted(firsts, rows, side="right") - 1
        sums[rows] = process.jump_rates(examples[kind], rows - firsts[kind]).cumsum(axis=1)
    return Tables(sums, firsts[kinds], heights[kinds])
