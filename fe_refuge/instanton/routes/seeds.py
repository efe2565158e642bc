"""First guesses where there may be several paths.

Over a barrier, that is a relaxation run backward and then a collapse: with additive noise,
the instanton itself.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from fe_refuge.deterministic.flow import flow
from fe_refuge.deterministic.landscape import perturbation
from fe_refuge.deterministic.nucleus import Nucleus
from fe_refuge.deterministic.relaxation import relaxation
from fe_refuge.deterministic.saddles import peak_along
from fe_refuge.deterministic.stability import leading_modes
from fe_refuge.discretisation.linear import LinearSolver
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.hamiltonian.subspace import Subspace
from fe_refuge.instanton.ends import Goal
from fe_refuge.instanton.path import Curve, Path
from fe_refuge.instanton.timegrid import TimeGrid, graded
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import ConvergenceError

type Seed = tuple[Goal, Path]


def through_nucleus(
    H: Hamiltonian, nucleus: Nucleus, start: Floats, other: Floats, reach: float
) -> Seed:
    """From `start` over `nucleus`, and on toward `other` by `reach` times the way up."""
    saddle, pause = nucleus.density, 1 / nucleus.modes.rates[0]
    step = perturbation(H, nucleus, (start, other))
    step *= np.sign(H.population(start - saddle))
    climb = relaxation(H, saddle + step)[::-1]
    far = min(reach * H.norm(start - saddle), reach / (reach + 0.5) * H.norm(other - saddle))
    fall = []
    for moment in flow(H, saddle - step):
        fall.append(moment)
        if H.norm(moment.density - saddle) > far or moment.change < 1e-6 * H.onsite.span:
            break
    before = [-each.time - pause for each in climb]
    times = [2 * before[0] - before[1], *before, -pause, 0, pause, *(m.time + pause for m in fall)]
    states = [start, *(m.density for m in climb), saddle + step, saddle, saddle - step]
    return _seed(H, np.array(times), np.column_stack([*states, *(m.density for m in fall)]))


def straight(H: Hamiltonian, start: Floats, other: Floats, reach: float) -> Seed:
    """Everywhere at once, along the straight line from `start` toward `other`."""
    peak = peak_along(H, start, other - start)
    if peak is None:
        raise ConvergenceError("There is no barrier on the straight line between the two states.")
    ray = peak - start
    beyond = min(reach, reach / (reach + 0.5) * (H.norm(other - start) / H.norm(ray) - 1))
    gap = 0.02 * min(1.0, beyond)
    odds = np.exp(np.arange(-6.5, -np.log(gap), 0.4))
    shares = np.concatenate([odds / (1 + odds), 1 + np.geomspace(gap, beyond, 10)])
    middles = (shares[1:] + shares[:-1]) / 2
    middles[len(odds) - 1] = 1 + gap
    pulls = [H.space.inner(ray, H.drift(start + each * ray)[0]) for each in middles]
    times = np.append(0, np.cumsum(np.diff(shares) * H.norm(ray) ** 2 / np.abs(pulls)))
    shares[0] = 0
    return _seed(H, times - times[len(odds) - 1], start[:, None] + np.outer(ray, shares))


def _seed(H: Hamiltonian, times: Floats, states: Floats) -> Seed:
    """The columns of `states` climb until time 0, pushed by a momentum, and then fall freely."""
    space, kinetics = H.space, H.kinetics
    # The flow takes many short steps to follow a front, which a first guess can do without.
    grid = TimeGrid(graded(times, 2.5 * max(1, len(times) / 80) ** 0.6 * np.diff(times)))
    mixing, nodes = CubicSpline(times, np.eye(len(times))), grid.times.ravel()
    density = space.values(states @ mixing(nodes).T)
    velocity = space.values(states @ mixing(nodes, 1).T * (nodes < 0))
    noise = np.abs(kinetics.noise(density))
    momentum = 2 * velocity / (noise + 0.01 * space.peak(noise))
    if kinetics.model.jumps:  # exact on one site with steps of one: p = ln(deaths/births)
        momentum = np.arcsinh(momentum)
        density, momentum = density * np.exp(-momentum), np.expm1(momentum)

    goal = Goal(states[:, 0], states[:, -1])
    return goal, _compressed(H, goal, grid, density, momentum)


def staggered(H: Hamiltonian, goal: Goal, path: Path, delay: float) -> Path:
    """`path` run early in one half of the refuge and late in the other, to break its symmetry.

    `delay` is in units of the time that the transition takes.
    """
    space, curve = H.space, path.curve
    shape = space.values(leading_modes(H, goal.start, 2, tolerance=1e-4).shapes[:, 1])
    speed = np.linalg.norm(curve.grid.derivative(curve.q), axis=2).max() / curve.units[0]
    lags = np.linspace(-1, 1, 5)
    shares = CubicSpline(lags, np.eye(len(lags)))(shape / space.peak(shape))
    values, times = space.values(path.basis), curve.grid.times.ravel()
    density, momentum = fields = np.zeros((2, len(values), len(times)))
    for lag, share in zip(lags, shares.T, strict=True):
        fields += share[:, None] * (
            values @ np.swapaxes(curve.at(times + delay * lag / speed), 1, 2)
        )
    return _compressed(H, goal, curve.grid, density, momentum)


def _compressed(
    H: Hamiltonian, goal: Goal, grid: TimeGrid, density: Floats, momentum: Floats
) -> Path:
    """The path through these values of Q and P, given as (points, times)."""
    space = H.space
    # With so large a shift, the solver inverts the mass matrix alone.
    shift = 1e4 * H.onsite.rate
    solver = LinearSolver(H.matrices, shift)
    blocks = (density - density[:, :1], momentum)
    fields = [solver.solve(space.load(_leading(H, each)), 1e-3) for each in blocks]
    subspace = Subspace.spanning(H, *goal.fields, *fields)
    weighted = subspace.values * space.weights[:, None]
    q, p = (
        space.inner(each, weighted).reshape(*grid.times.shape, -1) for each in (density, momentum)
    )
    return Path(subspace.basis, Curve(grid, q, p))


def _leading(H: Hamiltonian, values: Floats) -> Floats:
    """The singular vectors of `values` that exceed a hundredth of the first."""
    space = H.space
    sizes, turn = np.linalg.eigh(space.inner(values, values * space.weights[:, None]))
    return values @ space.comm.bcast(turn[:, sizes > 1e-4 * sizes[-1]][:, -25:])
