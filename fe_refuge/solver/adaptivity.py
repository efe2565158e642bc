"""Refinement until a tolerance is met.

Each mesh is solved with cubic elements, whose answer is kept, and with quadratic ones. The
difference measures the error of the quadratic answer. The cubic one is taken to gain a
factor that follows from how fast the degrees' contributions decay in each cell: none at a
re-entrant corner, and at most 5 where the fields are smooth (where it truly gains 15 to 50).
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fe_refuge.discretisation.indicators import mark, surplus
from fe_refuge.mesh.domain import Domain
from fe_refuge.mesh.layout import NetworkPart
from fe_refuge.mesh.refinement import refine
from fe_refuge.mesh.sizing import bytes_needed, memory
from fe_refuge.solver.first_mesh import habitat_roughness
from fe_refuge.solver.problem import Level, Problem
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import ConvergenceError
from fe_refuge.support.parallel import total

_log = logging.getLogger(__name__)

_MAX_LEVELS = 25
_BEST_GAIN = 5.0
# The cells' indicators overstate the error by up to this. They guard against a chance agreement.
_PESSIMISM = 8.0
FINEST_TOLERANCE = 1e-11

type History = tuple[tuple[int, float, float], ...]
"""The unknowns, the first value and its relative error on each mesh that led to an answer."""


class Vanished(ConvergenceError):
    """On this mesh there is no population."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "The refuge is so close to its critical size that the population comes and goes with "
            "the mesh. Try one slightly larger or smaller."
        )


@dataclass(frozen=True)
class Estimate[T]:
    """An answer on one level."""

    level: Level
    answer: T
    values: Floats
    """The numbers that must meet the tolerance."""
    fields: Floats
    """Columns whose surplus energy is the relative error of `values`."""
    signs: Floats | float = 1.0
    scales: Floats | float = 0.0
    """A value's error is relative to its own size, or to this if that is larger."""
    error: float = 0.0
    """Relative. A solve gives what is not due to the mesh, and `converge` adds the rest."""
    history: History = ()


type Solve[T] = Callable[[Level, Estimate[T] | None], Estimate[T]]


def converge[T](
    problem: Problem,
    domain: Domain,
    solve: Solve[T],
    tolerance: Callable[[Estimate[T]], float],
    start: Estimate[T] | None = None,
    borrowed: bool = False,
) -> Estimate[T]:
    """Refine `domain` until `solve` is accurate. `start` is an answer on that very domain.

    One that is `borrowed` from another problem is only a guess.
    """
    last = start or solve(problem.level(domain, 2), None)
    rough = None if borrowed or last.level.mesh.degree == 3 else last
    fine = None if borrowed or rough else last
    for _ in range(_MAX_LEVELS):
        if fine is None:
            level = problem.level(domain, 3)
            fine = _or_none(solve, level, last) or solve(level, None)
        wanted = tolerance(fine)
        errors, gain = _cell_errors(problem, fine)
        if gain < 2 and domain.dimension == 2:  # at corners the estimate has little to spare
            wanted *= 0.7
        error = expected = float(total(domain.comm, errors.sum()))
        if expected < _PESSIMISM * wanted:
            rough = rough or _or_none(solve, problem.level(domain, 2), fine)
            error = (
                math.inf
                if rough is None
                else max(_difference(fine, rough) / gain, expected / _PESSIMISM)
            )
        unknowns, value = fine.level.hamiltonian.space.unknowns, float(fine.values[0])
        _log.info("%s unknowns: %.7g, with a relative error of %.0e", f"{unknowns:,}", value, error)
        entry = (unknowns, value, min(error + fine.error, 1.0))
        last = replace(fine, history=(*last.history, entry))
        if error + fine.error <= wanted:
            return replace(last, error=error + fine.error)
        check_reachable(fine.error, wanted)
        _check_affordable(domain, min(error, expected), wanted)
        # What the indicators do not see, such as the shape of a curved edge, needs all cells cut.
        share = (
            min(0.8 if domain.dimension == 3 else 0.95, max(0.5, 1 - 0.5 * wanted / error))
            if error < 10 * expected
            else 2.0
        )
        domain, rough, fine = refine(domain, mark(domain.comm, errors, share)), None, None
    raise _too_tight(f"{_MAX_LEVELS} refinements of the mesh leave an error of {error:.0e}", wanted)


def check_reachable(error: float, tolerance: float) -> None:
    """Refuse an answer whose error apart from the mesh is too large already."""
    if not error <= tolerance:
        raise _too_tight(
            f"The iteration and the time steps leave an error of {error:.1e}", tolerance
        )


def _or_none[T](solve: Solve[T], level: Level, last: Estimate[T] | None) -> Estimate[T] | None:
    try:
        return solve(level, last)
    except ConvergenceError as error:
        _log.debug("the last answer did not carry over: %s", error)
        return None


def _difference[T](fine: Estimate[T], rough: Estimate[T]) -> float:
    if fine.values.shape != rough.values.shape:
        return math.inf
    differ = fine.values != rough.values
    sizes = np.maximum(np.abs(fine.values), fine.scales)[differ]
    return float(np.max(np.abs(fine.values[differ] - rough.values[differ]) / sizes, initial=0.0))


def _cell_errors[T](problem: Problem, found: Estimate[T]) -> tuple[Floats, float]:
    """The cubic answer's error in each cell, and how much better it is than the quadratic one."""
    elements, H = found.level.mesh, found.level.hamiltonian
    fields, signs, rate = found.fields, np.asarray(found.signs), H.onsite.rate
    added = surplus(elements, fields, signs, problem.diffusion, rate)
    errors = added.energy * np.clip(6 * added.decay, 1 / _BEST_GAIN, 1)
    if problem.setup.coefficients.varying:
        # Quadrature errors have random signs, so they add up as squares.
        density = H.space.weights * (np.square(H.space.values(fields)) * signs).sum(axis=1)
        stakes = rate * np.abs(density.reshape(-1, len(H.space.table)).sum(axis=1))
        squares = np.square(stakes * habitat_roughness(problem, elements.domain))
        errors = errors + 3 * squares / (math.sqrt(total(problem.comm, squares.sum())) or 1.0)
    quadratic, cubic = total(problem.comm, np.array([added.energy.sum(), errors.sum()]))
    return errors, max(1.0, quadratic / cubic) if cubic > 1e-14 else 1.0


def _check_affordable(domain: Domain, error: float, tolerance: float) -> None:
    """Give up at once if even the ideal order, and good luck, would not reach the tolerance."""
    d = domain.dimension
    cells = domain.cell_count * max(2.0, (error / tolerance) ** (d / 4) / 10)
    if bytes_needed(cells, d, 3) > memory(domain.comm):
        raise _too_tight(
            f"The error is {error:.0e} on {domain.cell_count:,} cells, and a mesh fine enough "
            "would not fit in memory",
            tolerance,
        )


def _too_tight(cause: str, tolerance: float) -> ConvergenceError:
    return ConvergenceError(f"{cause}. Raise solver.tolerance above {tolerance:g}.")


def on_fixed_mesh(problem: Problem) -> Level | None:
    """The level that the table [mesh] asks for, or that a network is."""
    if isinstance(problem.part, NetworkPart):
        return problem.level_of_sites(problem.part.patches)
    resolution = problem.case.mesh
    if resolution is None:
        return None
    return problem.level(problem.part.fixed(resolution.size, resolution.degree), resolution.degree)


def estimate[T](problem: Problem, first_mesh: Callable[[], Domain], solve: Solve[T]) -> Estimate[T]:
    """To the case's tolerance, or on its fixed mesh."""
    if level := on_fixed_mesh(problem):
        return solve(level, None)
    return converge(problem, first_mesh(), solve, lambda _: problem.case.solver.tolerance)
