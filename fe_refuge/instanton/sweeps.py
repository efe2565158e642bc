"""Forward and backward sweeps on the whole mesh (Elgart and Kamenev 2004).

Q is stepped forward from A with P frozen, then P backward from B with Q frozen. The steps
are IMEX BDF2, so one factorisation or multigrid set-up serves them all. A sweep is stored
as it is made, as coefficients in a basis that grows, so the memory does not grow with the
number of steps.
"""

import logging
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from fe_refuge.discretisation.linear import LinearSolver
from fe_refuge.discretisation.sizing import memory
from fe_refuge.instanton.ends import Goal, close
from fe_refuge.instanton.path import Curve, Instanton, Path
from fe_refuge.instanton.subspace import Subspace
from fe_refuge.instanton.timegrid import TimeGrid
from fe_refuge.steady.system import System
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import ConvergenceError, InputError
from fe_refuge.support.parallel import largest, total

_log = logging.getLogger(__name__)

_BLOCK = 32
_MAX_RANK = 150
_MAX_STEPS = 20_000
_MAX_SWEEPS = 80
_DEPTH = 4


@dataclass(frozen=True)
class Sweep:
    """Coefficients at evenly spaced `times`. Those of later basis fields are zero."""

    times: Floats
    q: Floats
    p: Floats


class Sweeper:
    """Holds the basis in which all sweeps of one problem are stored."""

    def __init__(self, system: System, goal: Goal, accuracy: float) -> None:
        _check_memory(system)
        assert goal.momentum is not None
        self.system, self._ends, self._accuracy = system, (goal.start, goal.momentum), accuracy
        self.subspace = Subspace.spanning(system, *goal.fields)
        self._sizes = [system.norm(field) for field in self._ends]

    def solver(self, step: float, decay: Floats | float) -> LinearSolver:
        """For steps that take diffusion and an on-site `decay` implicitly."""
        return LinearSolver(self.system.matrices, 1.5 / step + decay)

    def sweep(self, solver: LinearSolver, times: Floats, p: Floats) -> Sweep:
        step = times[1] - times[0]
        q = self._march(solver, step, 0, p)
        p = self._march(solver, step, 1, q[::-1])[::-1]
        return Sweep(times, self.padded(q), p)

    def padded(self, coefficients: Floats) -> Floats:
        return np.pad(coefficients, ((0, 0), (0, self.subspace.rank - coefficients.shape[1])))

    def action(self, sweep: Sweep) -> float:
        """S = ∫ (p·dq/dt − H) dt, whose error is the square of the path's."""
        times, q, p = sweep.times, self.padded(sweep.q), self.padded(sweep.p)
        velocity = make_interp_spline(times, q, k=5)(times, 1)
        rate = (p * velocity).sum(axis=1) - self.subspace.gradient(q, p)[0]
        return float(
            make_interp_spline(times, rate, k=5).integrate(*times[[0, -1]]) - p[-1] @ q[-1]
        )

    def path(self, sweep: Sweep) -> Path:
        grid = TimeGrid(
            np.linspace(sweep.times[0], sweep.times[-1], min(len(sweep.times) // 4, 60) + 2)
        )
        q, p = (
            make_interp_spline(sweep.times, self.padded(c))(grid.times) for c in (sweep.q, sweep.p)
        )
        return Path(self.subspace.basis, Curve(grid, q, p))

    def _march(self, solver: LinearSolver, step: float, which: int, frozen: Floats) -> Floats:
        """Step Q (`which` 0) or P (1) away from its fixed point, given the other at every time."""
        space, kinetics = self.system.space, self.system.kinetics
        others = self.subspace.values[:, : frozen.shape[1]]
        now = before = self._ends[which]
        values = earlier = space.values(now)
        stored = [self.subspace.coefficients(now[:, None])]
        for first in range(1, len(frozen), _BLOCK):
            block = []
            for other in frozen[first : first + _BLOCK] @ others.T:
                guess, ahead = 2 * now - before, 2 * values - earlier
                reaction = kinetics("Q", other, ahead) if which else kinetics("P", ahead, other)
                load = space.load(reaction[0] - (values - earlier) / step) - space.stiffness(guess)
                before, now = now, guess + solver.solve(load, 1e-4)
                earlier, values = values, space.values(now)
                block.append((now, values))
            fields, at_points = (np.array(each).T for each in zip(*block, strict=True))
            stored.append(self._store(fields, at_points, self._sizes[which]))
        return np.vstack([self.padded(each) for each in stored])

    def _store(self, fields: Floats, values: Floats, size: float) -> Floats:
        space, subspace = self.system.space, self.subspace
        if not space.peak(fields) < 1e3 * max(space.peak(each) for each in self._ends):
            raise ConvergenceError("The sweeps diverged.")
        weighted = values * space.weights[:, None]
        coefficients = space.inner(weighted, subspace.values)
        rest = values - subspace.values @ coefficients.T
        sizes, turn = np.linalg.eigh(space.inner(rest, rest * space.weights[:, None]))
        new = space.comm.bcast(turn[:, sizes > _BLOCK * (self._accuracy * size) ** 2])
        if not new.size:
            return coefficients
        self.subspace = subspace.extended((fields - subspace.basis @ coefficients.T) @ new)
        if self.subspace.rank > _MAX_RANK:
            raise ConvergenceError(
                f"The sweeps need more than {_MAX_RANK} fields to store the path."
            )
        return space.inner(weighted, self.subspace.values)


def tuned_sweeps(system: System, goal: Goal, target: float) -> Instanton:
    """From a step in mid-window, with Anderson acceleration, halving the time step as needed."""
    sweeper = Sweeper(system, goal, accuracy=np.sqrt(target) * 1e-3)
    ends = close(sweeper.subspace, goal)
    rate = np.sqrt(np.prod(ends.rates))
    decay, stiffness = _splitting(system, goal)
    window = (3 - np.log(target) / 2) * np.array([-1, 1]) / np.minimum(ends.rates, rate)
    count = int(np.ceil((window[1] - window[0]) * max(stiffness, rate) / 0.4))
    times = np.linspace(window[0], window[1], min(count, _MAX_STEPS) + 1)
    p, last = np.outer(1 + np.tanh(rate * times / 2), ends.momentum) / 2, np.inf
    while len(times) <= _MAX_STEPS:
        sweep, action, unsettled = _iterate(sweeper, times, p, decay, target / 4)
        cut_off = _cut_off(sweep)
        # The error falls at least as fast as the square of the step.
        error = abs(action - last) / 3 + (unsettled + cut_off) * action
        _log.info("%d time steps: action %.8g", len(times) - 1, action)
        if 0 <= error <= target * action:
            return Instanton(sweeper.path(sweep), action, error, "sweeps")
        if cut_off > target / 4:
            window *= 1.5
        finer = np.linspace(
            window[0], window[1], int(2 * (window[1] - window[0]) / (times[1] - times[0])) + 1
        )
        p = make_interp_spline(times, sweep.p)(np.clip(finer, times[0], times[-1]))
        times, last = finer, action
    raise ConvergenceError(f"The sweeps would need more than {_MAX_STEPS:,} time steps.")


def plain_sweeps(system: System, goal: Goal, sweeps: int, window: float, step: float) -> Instanton:
    """The paper's recipe: from P = B at all times, with no acceleration."""
    if not 8 <= window / step <= _MAX_STEPS:
        raise InputError(f"solver.window must hold 8 to {_MAX_STEPS:,} of solver.time_step.")
    sweeper = Sweeper(system, goal, accuracy=1e-5)
    times = np.linspace(0, window, round(window / step) + 1)
    solver = sweeper.solver(times[1], 0.0)
    p = np.tile(close(sweeper.subspace, goal).momentum, (len(times), 1))
    for count in range(1, sweeps + 1):
        sweep = sweeper.sweep(solver, times, p)
        p = sweep.p
        if count == sweeps // 2:
            halfway = sweeper.action(sweep)
        _log.info("sweep %d of %d", count, sweeps)
    # The transition drifts off the window's edge slowly, and the error falls as 1/sweeps.
    action = sweeper.action(sweep)
    coarse = Sweep(times[::2], sweep.q[::2], sweep.p[::2])
    stepping = abs(
        sweeper.action(sweeper.sweep(sweeper.solver(times[2], 0.0), coarse.times, coarse.p))
        - action
    )
    return Instanton(sweeper.path(sweep), action, abs(action - halfway) + stepping / 3, "sweeps")


def _iterate(
    sweeper: Sweeper, times: Floats, p: Floats, decay: Floats, target: float
) -> tuple[Sweep, float, float]:
    """The converged sweep, its action, and the relative change that is left."""
    solver = sweeper.solver(times[1] - times[0], decay)
    history: list[tuple[Floats, Floats]] = []
    actions = [np.inf, np.inf]
    for _ in range(_MAX_SWEEPS):
        sweep = sweeper.sweep(solver, times, p)
        actions.append(sweeper.action(sweep))
        history = [*history[-_DEPTH:], (sweep.p, sweep.p - sweeper.padded(p))]
        residual = np.square(history[-1][1]).sum(axis=1).max() / np.square(sweep.p[-1]).sum()
        change = (
            np.abs(np.subtract(actions[-3:-1], actions[-1])).max() / abs(actions[-1]) + residual
        )
        if change <= target:
            return sweep, actions[-1], float(change)
        results, residuals = (np.array([sweeper.padded(h[i]) for h in history]) for i in (0, 1))
        differences = (residuals[:-1] - residuals[-1]).reshape(len(history) - 1, sweep.p.size)
        mixing = np.linalg.lstsq(differences.T, -residuals[-1].ravel(), rcond=1e-6)[0]
        p = results[-1] + np.tensordot(mixing, results[:-1] - results[-1], 1)
        p = sweeper.system.space.comm.bcast(p)
    raise ConvergenceError(f"The action still changed by {change:.1g} after {_MAX_SWEEPS} sweeps.")


def _cut_off(sweep: Sweep) -> float:
    """The relative action outside the window: the square of what is left at either end."""
    q, p = (np.square(each[[0, -1]]).sum(axis=1) for each in (sweep.q, sweep.p))
    return float(p[0] / p[1] + q[1] / q[0])


def _splitting(system: System, goal: Goal) -> tuple[Floats, float]:
    """The on-site decay that is taken implicitly, and the fastest rate left explicit.

    Near the critical size, growth and diffusion all but cancel. Keeping them together lets
    the time step follow the slow rate that is left.
    """
    space = system.space
    q, p = (space.values(field) for field in goal.fields)
    corners = [(1, 0), (0, 1), (0.5, 0.5), (0.7, 0.7)]
    slopes = [system.kinetics("QP", a * q, b * p)[0] for a, b in corners]
    mean = (slopes[0] + slopes[1]) / 2
    return -mean, largest(space.comm, np.abs(np.array(slopes) - mean))


def _check_memory(system: System) -> None:
    space = system.space
    numbers = total(space.comm, space.size + len(space.weights)) * (2 * _MAX_RANK + 4 * _BLOCK)
    if 8 * numbers > memory(space.comm):
        raise InputError(
            f"solver.method: sweeps on {space.unknowns:,} unknowns may need "
            f'{8 * numbers / 2**30:.3g} GiB to store the path. Use "newton", or more machines.'
        )
