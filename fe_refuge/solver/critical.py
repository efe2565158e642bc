"""By what factor all lengths must change for a refuge to be just critical."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fe_refuge.case.table import KeyedError
from fe_refuge.deterministic.fold import Point, fold
from fe_refuge.deterministic.threshold import linear_threshold, nucleus_threshold
from fe_refuge.discretisation.transfer import transfer
from fe_refuge.mesh.domain import Domain
from fe_refuge.model.transition import Switch
from fe_refuge.solver.adaptivity import Estimate, Solve, Vanished, converge, on_fixed_mesh
from fe_refuge.solver.first_mesh import barrier_mesh, layered_mesh
from fe_refuge.solver.problem import Level, Problem
from fe_refuge.solver.survey import highest_state, is_hopeless, thickened_of
from fe_refuge.support.arrays import Floats

# A fold is sought in refuges of up to so many diffusion lengths across.
_WIDEST = {1: 300.0, 2: 120.0, 3: 50.0}
# The first Dirichlet eigenvalue of the ball of unit measure, by dimension.
_FABER_KRAHN = {1: math.pi**2, 2: 18.168, 3: 25.646}


@dataclass(frozen=True)
class Critical:
    scale: float
    """Infinite if no size is enough, and zero if any is."""
    error: float = 0.0
    kind: str = "eigenvalue"
    domain: Domain | None = None
    unknowns: int = 0


def least_scale(problem: Problem) -> float:
    """A lower bound on the critical scale that needs no mesh: no shape beats the ball."""
    onsite, part = problem.onsite, problem.part
    if not (part.absorbing and onsite.has_empty and onsite.top):
        return 0.0
    densities = np.tile(onsite.top * np.geomspace(1e-6, 1, 200), (onsite.sites.count, 1))
    growth = (onsite.sites.growth(densities) / densities).max()
    loss = (
        _FABER_KRAHN[part.dimension]
        * problem.least_diffusion
        / part.measure ** (2 / part.dimension)
    )
    # A habitat has only been sampled, so its best spot may have been missed.
    return math.sqrt(loss / growth) * (0.5 if problem.setup.coefficients.varying else 0.99)


def persistence_scale(
    problem: Problem, switch: Switch | None, tolerance: Callable[[float], float]
) -> Critical:
    """The smallest size that holds a population. `tolerance` is a function of the scale."""
    if switch is None or is_hopeless(problem, switch):
        return Critical(math.inf)
    if problem.uniform:
        return Critical(0.0)
    natural = problem.length / problem.part.measure ** (1 / problem.part.dimension)
    if problem.onsite.crowded:
        near = replace(problem, stretch=4 * natural)
        return _refined(
            near, lambda: layered_mesh(near), _linear(linear_threshold), tolerance, "eigenvalue"
        )
    for width in np.geomspace(8, _WIDEST[problem.part.dimension], 6):
        wide = replace(problem, stretch=float(width * natural))
        try:
            return _refined(
                wide,
                partial(barrier_mesh, wide, switch),
                _folding(wide, switch),
                tolerance,
                "fold",
            )
        except Vanished:
            continue
    return Critical(math.inf, kind="fold")


def nucleus_scale(problem: Problem, threshold: float) -> Critical:
    """The size at which the uniform `threshold` state gives way to a nucleus."""
    near = replace(
        problem, stretch=4 * problem.length / problem.part.measure ** (1 / problem.part.dimension)
    )
    solve = _linear(lambda H: nucleus_threshold(H, threshold))
    return _refined(
        near, lambda: layered_mesh(near), solve, lambda _: problem.case.solver.tolerance, "nucleus"
    )


def _refined(
    problem: Problem,
    first_mesh: Callable[[], Domain],
    solve: Solve[Point],
    tolerance: Callable[[float], float],
    kind: str,
) -> Critical:
    if level := on_fixed_mesh(problem):
        found = solve(level, None)
    else:
        found = converge(
            problem, first_mesh(), solve, lambda e: tolerance(e.answer.scale * problem.stretch)
        )
    scale = found.answer.scale * problem.stretch
    error = found.error * scale if math.isfinite(scale) else 0.0
    return Critical(
        scale, error, kind, found.level.mesh.domain, found.level.hamiltonian.space.unknowns
    )


def _linear(threshold: Callable[..., tuple[float, Floats]]) -> Solve[Point]:
    def solve(level: Level, _: Estimate[Point] | None) -> Estimate[Point]:
        if not level.hamiltonian.space.unknowns:
            raise KeyedError(
                "this mesh has no node off the absorbing edge. Set a smaller size.", "mesh"
            )
        return _estimate(level, Point(*threshold(level.hamiltonian)))

    return solve


def _folding(problem: Problem, switch: Switch) -> Solve[Point]:
    def solve(level: Level, last: Estimate[Point] | None) -> Estimate[Point]:
        H = level.hamiltonian
        if last is not None:
            moved = transfer(last.level.elements, level.elements)(last.answer.density)
            return _estimate(level, fold(H, Point(last.answer.scale, moved)))
        top = highest_state(problem, level, thickened_of(problem, level), switch)
        floor = 0.0 if switch.low is None else switch.low
        if top is None or H.space.peak(top) < floor + 1e-3 * H.onsite.span:
            raise Vanished
        return _estimate(level, fold(H, Point(1.0, top)))

    return solve


def _estimate(level: Level, point: Point) -> Estimate[Point]:
    space, field = level.hamiltonian.space, point.density
    energy = space.inner(field, space.stiffness(field)) if 0 < point.scale < math.inf else math.inf
    return Estimate(level, point, np.array([point.scale]), field[:, None] / math.sqrt(2 * energy))
