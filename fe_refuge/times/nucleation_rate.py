"""One nucleus far from any edge, and the rate at which such nuclei form on a line."""

import math
from dataclasses import dataclass

from fe_refuge.case.refuge import Refuge
from fe_refuge.instanton.routes.route import Route
from fe_refuge.model.transition import switch_of
from fe_refuge.solver.adaptivity import Estimate
from fe_refuge.solver.extinction import solve_part
from fe_refuge.solver.problem import Problem, Setup
from fe_refuge.support.errors import ConvergenceError


@dataclass(frozen=True)
class LoneNucleus:
    """The nucleus of a periodic cube. In 2D and 3D, a reflecting corner holds 1/2^d of it."""

    problem: Problem
    found: Estimate[Route]
    copies: int

    @classmethod
    def within(cls, problem: Problem, length: float, tolerance: float) -> "LoneNucleus":
        d = problem.part.dimension
        shape = ("interval", "rectangle", "box")[d - 1]
        refuge = (
            Refuge(shape=shape, size=(length / 2,) * d, boundary="reflecting")
            if d > 1
            else Refuge(shape=shape, length=length, boundary="periodic")
        )
        changes = {"refuge": refuge, "mesh": None, "solver": {"tolerance": tolerance}}
        (cube,) = Setup.of(problem.case.changed(changes), problem.comm).problems()
        found = solve_part(cube, switch_of(cube.case.transition, cube.onsite), False, None, None)
        if not isinstance(found, Estimate) or any(cheaper for _, cheaper in found.answer.failed):
            raise ConvergenceError(
                "The path to the nucleus did not converge. Raise solver.tolerance."
            )
        return cls(cube, found, 2**d if d > 1 else 1)

    @property
    def action(self) -> float:
        return self.found.answer.action * self.copies

    @property
    def error(self) -> float:
        return self.action * self.found.error


@dataclass(frozen=True)
class RateDensity:
    """ρ, the nuclei that form per unit of time and length."""

    logarithm: float
    error: float
    """Of `logarithm`. Infinite if the fluctuations about the path could not be found."""
    prefactor: str
    log_delay: float
    """ln of the time that a nucleus takes to form and to grow."""


def rate_density(
    nucleus: LoneNucleus, capacity: float, log_langer: float, langer_is_exact: bool
) -> RateDensity:
    """ln ρ = ln(A √K) − K S, with A from the fluctuations on the ring where the model has them.

    Rates given as jumps have no A without a size for the sites. They get Langer's ρ, whose error
    is its distance from that of mass action, and what sites would add to that.
    """
    from fe_refuge.instanton.prefactor.fluctuations import NoPrefactor
    from fe_refuge.times.mean_time import MESH_PREFACTOR_ERROR, Escape
    from fe_refuge.times.next_order import next_order

    ring, exponent = nucleus.problem, capacity * nucleus.action
    try:
        escape = Escape.of(ring, nucleus.found)
        log_delay = escape.log_delay(capacity)
    except NoPrefactor:
        return RateDensity(log_langer, math.inf, "langer", -math.inf)
    _, prefactor = min(escape.prefactors, key=lambda each: each[0].action)
    general = prefactor.at(capacity) - prefactor.crowding - exponent - math.log(ring.part.measure)
    error = next_order(prefactor, capacity, nucleus.action) + prefactor.error + MESH_PREFACTOR_ERROR
    error += capacity * nucleus.error + abs(prefactor.crowding)
    if langer_is_exact or ring.setup.coefficients.model.counts_itself:
        found = RateDensity(log_langer, error + abs(general - log_langer), "langer", log_delay)
    else:
        found = RateDensity(general, error, "general", log_delay)
    return ring.comm.bcast(found)
