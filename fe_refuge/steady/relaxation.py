"""Stable steady states, by Newton's method with pseudo-time steps where it would wander."""

from collections.abc import Callable, Iterator

import numpy as np

from fe_refuge.steady.system import System
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import ConvergenceError

type Drift = Callable[[Floats], tuple[Floats, Floats]]

_MAX_STEPS = 200


def newton(system: System, drift: Drift, field: Floats, unit: float, steps: int = 60) -> Floats:
    """The zero of `drift` that plain Newton steps reach from `field`. It may be zero itself."""
    space, solver = system.space, system.workhorse
    for _ in range(steps):
        residual, slope = drift(field)
        solver.update(-slope)
        step = solver.solve(residual, 1e-2)
        size = space.peak(step)
        if not np.isfinite(size):
            break
        field = field + step * min(1.0, 0.5 * unit / max(size, 1e-300))
        if settled(system, size, space.peak(field), unit):
            return field
    raise ConvergenceError(
        "Newton's method found no steady state. The refuge may be too close to its critical "
        "size: try one slightly larger or smaller."
    )


def settled(system: System, step: float, field: float, unit: float) -> bool:
    """Whether a Newton step of this size leaves an error too small to reach the action."""
    relative = 1e-6 if system.matrices.direct else 1e-4
    return step <= relative * field or field < 1e-11 * unit
