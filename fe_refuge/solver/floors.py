"""Answers for singular rates, whose floor is lowered until it no longer matters."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fe_refuge.solver.setup import Setup
from fe_refuge.support.arrays import TINY
from fe_refuge.support.errors import ConvergenceError

_log = logging.getLogger(__name__)

_RATIO = 10.0  # of one floor to the next
# Of the highest density: a floor that tames a steep rate, and one that the solvers take for zero.
_HIGHEST, _LOWEST = 1e-2, 1e-11
_SHARE = 0.5  # of the tolerance, for the floor. The rest is for each solve


def without_floor[T](
    setup: Setup, compute: Callable[[Setup], T], values: Callable[[T], list[float]]
) -> tuple[T, float]:
    """What `compute` gives, and the relative error that a floor leaves in its `values`.

    That is taken to be their whole change from the floor before, which is some nine times too much.
    There are no `values` where there is no population.
    """
    if setup.singularity is None:
        return compute(setup), 0.0
    tolerance, share, last = setup.case.solver.tolerance, _RATIO * setup.floor_share, None
    share = _HIGHEST if setup.singularity.steep else share
    solver = setup.case.solver.model_copy(update={"tolerance": (1 - _SHARE) * tolerance})
    strict = replace(setup, case=setup.case.model_copy(update={"solver": solver}))
    while share > _LOWEST / 2:
        _log.info("taking the rates per head as constant below %.0e of the highest density", share)
        now = values(found := compute(strict.with_floor(share)))
        if not (now or setup.singularity.rises):
            return found, 0.0
        if (change := setup.comm.bcast(_change(now, last))) <= _SHARE * tolerance:
            return found, float(change)
        share, last = share / _RATIO, now
    raise ConvergenceError(
        f"A rate per head diverges at q = 0, and the answer depends on densities below {_LOWEST:g} "
        "of the highest. Take a larger refuge or tolerance, or bound that rate, as with "
        "log(q + 1e-6) for log(q)."
    )


def _change(now: list[float], last: list[float] | None) -> float:
    if not now or last is None or len(now) != len(last):
        return math.inf
    return float(np.abs(np.subtract(now, last)).max() / (np.abs(now).max() + TINY))
