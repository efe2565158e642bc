"""First guesses for a path over a barrier."""

import numpy as np
from scipy.interpolate import CubicSpline

from fe_refuge.discretisation.linear import LinearSolver
from fe_refuge.instanton.ends import Goal
from fe_refuge.instanton.path import Curve, Path
from fe_refuge.instanton.subspace import Subspace
from fe_refuge.instanton.timegrid import TimeGrid, graded
from fe_refuge.steady.system import System
from fe_refuge.support.arrays import Floats


def reversed_relaxation(
    system: System, times: Floats, states: Floats, turn: int
) -> tuple[Goal, Path]:
    """The relaxation from a saddle run backward, and then the collapse on its other side.

    `states` has a column for each of the `times`, with the saddle at `turn`. With additive
    noise this is the instanton itself, and P = dQ/dt up to a factor.
    """
    goal = Goal(states[:, 0], end=states[:, -1])
    grid = TimeGrid(graded(times, 2.5 * np.diff(times)))
    mixing = CubicSpline(times, np.eye(len(times)))
    nodes = grid.times.ravel()
    rising = mixing(nodes, 1) * (nodes < times[turn])[:, None]
    space, kinetics = system.space, system.kinetics
    density, velocity = (space.values(states @ each.T) for each in (mixing(nodes), rising))
    noise = kinetics.noise(density)
    momentum = 2 * velocity / (np.abs(noise) + 0.01 * space.peak(noise))
    if kinetics.model.jumps:
        momentum = np.arcsinh(momentum)
        density, momentum = density * np.exp(-momentum), np.expm1(momentum)
    solver = LinearSolver(system.matrices, 1e3 * system.onsite.rate)
    fields = [solver.solve(space.load(each) * 1e3 * system.onsite.rate) for each in (density, momentum)]
    subspace = Subspace.spanning(system, *goal.fields, *(leading_fields(system, each) for each in fields))
    q, p = (subspace.coefficients(each).reshape(*grid.times.shape, -1) for each in fields)
    return goal, Path(subspace.basis, Curve(grid, q, p))


def leading_fields(system: System, states: Floats, share: float = 1e-2) -> Floats:
    """The singular vectors of the changes in `states` that exceed `share` of the first."""
    changes = states - states[:, :1]
    sizes, turn = np.linalg.eigh(system.space.inner(changes, system.space.mass(changes)))
    return changes @ system.space.comm.bcast(turn[:, sizes > share**2 * sizes[-1]][:, -40:])
