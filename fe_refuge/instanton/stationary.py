"""The stationary point of the action in one subspace and on one time grid.

Each step is a Newton step with damping, that is, an implicit step of the flow that lowers
S in q and raises it in p. The damping rises until the Hessian has the signs of a minimum
and the step is trusted, and otherwise falls away, which leaves plain Newton.
"""

from dataclasses import dataclass, replace

import numpy as np

from fe_refuge.instanton.action import Action, Pin, evaluate
from fe_refuge.instanton.ends import Ends
from fe_refuge.instanton.path import Curve
from fe_refuge.instanton.riccati import Factors, Hessian
from fe_refuge.instanton.subspace import Subspace
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import ConvergenceError

type Step = tuple[Floats, Floats]

_LEAST_DAMPING = 1e-7  # in units of the slower end's rate
DEBUG = False


@dataclass(frozen=True)
class Stationary:
    curve: Curve
    action: float
    error: float
    """How much further the action may move, relative to it."""
    damping: float
    energy: Floats


def find_stationary(
    subspace: Subspace, ends: Ends, curve: Curve, target: float, damping: float, steps: int
) -> Stationary:
    """Take up to `steps` steps toward a relative error `target`. The caller checks `error`."""
    comm, rate = subspace.system.space.comm, min(ends.rates)
    pin = Pin.on(curve)
    here = evaluate(subspace, ends, pin, curve)
    factors, error = None, np.inf
    for _ in range(steps):
        fresh = factors is None
        if factors is None:
            hessian = Hessian.at(subspace, ends, pin, here.curve)
            factors, damping = _factor_as_minimum(hessian, damping, rate)
        # From rank 0, so that rounding cannot send the ranks different ways.
        step = comm.bcast(factors.solve(here.by_q, here.by_p))
        error, size = _remaining(here, step, damping / rate), _size(here.curve, step)
        if error <= target and size < 0.1:
            gain = (np.vdot(here.by_q, step[0]) + np.vdot(here.by_p, step[1])) / 2
            moved = _moved(here.curve, step)
            return Stationary(moved, here.value + float(gain), error, damping, here.energy)

        share = min(1.0, 0.4 / size)
        while True:
            taken = (share * step[0], share * step[1])
            there = evaluate(subspace, ends, pin, _moved(here.curve, taken))
            pull = factors.hessian.pull(*taken)
            correction = comm.bcast(
                factors.solve(
                    there.by_q + damping * pull[0] - (1 - share) * here.by_q,
                    there.by_p + damping * pull[1] - (1 - share) * here.by_p,
                )
            )
            contraction = _size(here.curve, correction) / (share * size)
            if contraction < 0.5 or not fresh or share < 1e-4:
                break
            share *= max(0.1, 0.35 / contraction) if np.isfinite(contraction) else 0.1
        if DEBUG:
            print(
                f"    S {here.value:.9g} err {error:.1e} mu {damping / rate:.1e} size {size:.1e} share {share:.2g} theta {contraction:.2g}"
            )
        if not contraction < 0.5:
            if fresh:
                break
            factors = None
            continue
        here = there
        if contraction > 0.1:
            here = evaluate(subspace, ends, pin, _moved(there.curve, correction))
        if share < 1:
            factors, damping = None, max(damping / np.sqrt(share), 1e-3 * rate)
        elif contraction > 0.1 or damping > 1e-3 * rate:
            factors, damping = None, damping * min(0.7, max(0.03, 2 * contraction))
    return Stationary(here.curve, here.value, error, damping, here.energy)


def _factor_as_minimum(hessian: Hessian, damping: float, rate: float) -> tuple[Factors, float]:
    damping = max(damping, _LEAST_DAMPING * rate)
    raised = False
    while damping < 1e8 * rate:
        factors = hessian.factor(damping)
        if factors.index == 0:
            return (hessian.factor(2 * damping), 2 * damping) if raised else (factors, damping)
        damping, raised = max(4 * damping, 1e-5 * rate), True
    raise ConvergenceError("The path left the range in which the model's rates are finite.")


def _moved(curve: Curve, step: Step) -> Curve:
    return replace(curve, q=curve.q + step[0], p=curve.p + step[1])


def _size(curve: Curve, step: Step) -> float:
    """The largest relative change at any time."""
    pairs = zip(step, curve.units, strict=True)
    return float(np.max([np.linalg.norm(each, axis=2).max() / unit for each, unit in pairs]))


def _remaining(here: Action, step: Step, damping: float) -> float:
    """The relative change of S in this step, and what the damping may hide along flat valleys."""
    gain = abs(np.vdot(here.by_q, step[0])) + abs(np.vdot(here.by_p, step[1]))
    relative = gain / max(abs(here.value), 1e-3 * np.prod(here.curve.units))
    return float(relative + np.sqrt(relative * damping))
