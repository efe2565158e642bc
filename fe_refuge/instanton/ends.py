"""The conditions that close a path's two ends.

At the start, q − q_A = C p. At the end, p − p_B = G (q − q_B). At a fixed point these are
the linearised invariant manifolds, so a finite window errs only at third order.
"""

from dataclasses import dataclass

import numpy as np

from fe_refuge.hamiltonian.subspace import Subspace
from fe_refuge.instanton.path import Curve
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import ConvergenceError

# A window reaches at least this close to its fixed points, so that a path looks whole.
CLOSENESS = 1e-3
# How much stiffer the pull toward a finishing line is than the action itself.
_LINE_STIFFNESS = 100.0


@dataclass(frozen=True)
class Goal:
    """From the stable state (`start`, 0), in one of two ways.

    With a `momentum`, to the fixed point (0, `momentum`): scenario I. Without, over a barrier
    to the finishing line ⟨Q − `end`, `start` − `end`⟩ = 0, where `end` is a state well into
    the collapse. That leaves the path free to cross by whichever saddle is cheapest.
    """

    start: Floats
    end: Floats
    momentum: Floats | None = None

    @property
    def fields(self) -> tuple[Floats, ...]:
        """What every subspace must hold."""
        return self.start, self.end if self.momentum is None else self.momentum


@dataclass(frozen=True)
class Ends:
    """A goal in a subspace."""

    start: Floats
    covariance: Floats
    """C."""
    end: Floats
    momentum: Floats
    curvature: Floats
    """G."""
    rates: tuple[float, float]
    """The slowest rate at which the path leaves its start, and nears its end or the barrier."""
    several: bool
    """Whether there may be several stationary paths, so that the least must be sought."""
    barrier: float | None = None
    """With a finishing line, the time at which the path lingers on the barrier."""


def close(subspace: Subspace, goal: Goal, curve: Curve | None = None) -> Ends:
    """The end conditions. Those of a finishing line take their scales from `curve`."""
    start, other = (subspace.coefficients(field) for field in goal.fields)
    if goal.momentum is None and curve is not None:
        return _finishing_line(subspace, start, other, curve)
    zero = np.zeros(subspace.rank)
    # G is taken where the window ends: at Q = 0, h_QQ is infinite for a death rate such as q^1.5.
    qq, qp, pp = subspace.hessian(
        np.array([start, zero, CLOSENESS * start]), np.array([zero, other, other])
    )
    leaving, covariance = lyapunov(qp[0], pp[0])
    arriving, curvature = lyapunov(qp[1], qq[2])
    return Ends(
        _polished(subspace, start, qp[0], is_momentum=False),
        covariance,
        zero,
        _polished(subspace, other, qp[1], is_momentum=True),
        curvature,
        (leaving, arriving),
        subspace.hamiltonian.onsite.favours_fronts,
    )


def _finishing_line(subspace: Subspace, start: Floats, end: Floats, curve: Curve) -> Ends:
    barrier = _slowest_time(curve)
    zero = np.zeros(subspace.rank)
    states = np.array([start, curve.at(np.array([barrier]))[0][0]])
    _, qp, pp = subspace.hessian(states, 0 * states)
    leaving, covariance = lyapunov(qp[0], pp[0])
    unstable = max(np.linalg.eigvalsh(qp[1])[-1], 0.02 * leaving)
    normal = start - end
    stiffness = _LINE_STIFFNESS * curve.units[1] / np.linalg.norm(normal) ** 3
    curvature = -stiffness * np.outer(normal, normal)
    start = _polished(subspace, start, qp[0], is_momentum=False)
    return Ends(start, covariance, end, zero, curvature, (leaving, unstable), True, barrier)


def _polished(subspace: Subspace, point: Floats, slope: Floats, is_momentum: bool) -> Floats:
    """A Newton step on a fixed point, so that what loose solves left of its error is squared."""
    rows = (0 * point[None], point[None])
    _, by_q, by_p = subspace.gradient(*(rows if is_momentum else rows[::-1]))
    return point - np.linalg.solve(slope, (by_q if is_momentum else by_p)[0])


def _slowest_time(curve: Curve) -> float:
    """When the path moves least, between its fastest gain of action and its fastest collapse."""
    velocity = curve.grid.derivative(curve.q)
    speed = np.linalg.norm(velocity, axis=2).ravel()
    momentum = np.linalg.norm(curve.p, axis=2).ravel()
    first = int(np.argmax(speed * momentum))
    lingering = speed[first:] / np.maximum.accumulate(speed[first:][::-1])[::-1]
    if lingering.min() > 0.999:
        return float(curve.grid.times[-1, 0])
    return float(curve.grid.times.ravel()[first + np.argmin(lingering)])


def lyapunov(drift: Floats, source: Floats) -> tuple[float, Floats]:
    """The slowest decay rate of the symmetric `drift` L, and X with L X + X L + `source` = 0."""
    rates, modes = np.linalg.eigh(-drift)
    if not rates[0] > 0:
        raise ConvergenceError(
            "An end of the path is not a stable state. The refuge may be too close to its "
            "critical size: try one slightly larger."
        )
    return rates[0], modes @ (modes.T @ source @ modes / np.add.outer(rates, rates)) @ modes.T
