"""One nucleus far from any edge, and the rate at which such nuclei form."""

import math
from dataclasses import dataclass

from fe_refuge.case.refuge import Refuge
from fe_refuge.solver.extinction import SolvedPart, solve_part
from fe_refuge.solver.problem import Problem, problems_of
from fe_refuge.solver.setup import Setup
from fe_refuge.support.errors import ConvergenceError
from fe_refuge.times.bistable import Bistable

_TAILS = 24  # decay lengths round a lone nucleus, so that its tails meet at e^−24
# The capacity multiplies the action's error, and in 1D more digits cost next to nothing.
_TOLERANCE_IN_1D = 1e-6
# A ring shows the overlap of the tails if that takes a share of the action between these: above
# the error of the solve, and so small that its square does not count.
_LEAST_OVERLAP, _MOST_OVERLAP = 1e-5, 0.005
_FIRST_RING, _RING_STEP = 6, 2  # in decay lengths
_ADDITIVE = 1e-9  # a mismatch that is only rounding


@dataclass(frozen=True)
class LoneNucleus:
    """The nucleus of a periodic cube. In 2D and 3D, a reflecting corner holds 1/2^d of it."""

    cube: SolvedPart
    copies: int

    @classmethod
    def of(cls, medium: Bistable) -> "LoneNucleus":
        """In a cube so large that its action is S₀ of Eq. (85)."""
        problem, length = medium.problem, 2 * medium.radius + _TAILS / medium.decay
        finest = _TOLERANCE_IN_1D if problem.part.dimension == 1 else 1
        return cls.within(problem, length, min(problem.case.solver.tolerance, finest))

    @classmethod
    def within(cls, problem: Problem, length: float, tolerance: float) -> "LoneNucleus":
        """With the model of `problem`, in a cube of this `length`."""
        d = problem.part.dimension
        shape = ("interval", "rectangle", "box")[d - 1]
        refuge = (
            Refuge(shape=shape, size=(length / 2,) * d, boundary="reflecting")
            if d > 1
            else Refuge(shape=shape, length=length, boundary="periodic")
        )
        changes = {"refuge": refuge, "mesh": None, "solver": {"tolerance": tolerance}}
        (cube,) = problems_of(Setup.of(problem.case.changed(changes), problem.comm))
        if not isinstance(found := solve_part(cube), SolvedPart) or found.upper_bound:
            raise ConvergenceError(
                "The path to the nucleus did not converge. Raise solver.tolerance."
            )
        return cls(found, 2**d if d > 1 else 1)

    @property
    def action(self) -> float:
        return self.cube.action * self.copies

    @property
    def error(self) -> float:
        return self.action * self.cube.error


@dataclass(frozen=True)
class RateDensity:
    """ρ, the nuclei that form per unit of time and length."""

    logarithm: float
    error: float
    """Of `logarithm`. Infinite if the fluctuations about the path could not be found."""
    prefactor: str
    log_delay: float
    """ln of the time that a nucleus takes to form and to grow."""


def log_rough_density(medium: Bistable, exponent: float) -> float:
    """ln ρ of Eq. (86) with R = 1, in the rate and length of the equivalent saddle-node model."""
    rate, problem = medium.rate, medium.problem
    return (
        math.log(rate * (rate / problem.least_diffusion) ** (problem.part.dimension / 2)) - exponent
    )


def rate_density(medium: Bistable, nucleus: LoneNucleus, capacity: float) -> RateDensity:
    """ln ρ = ln(A √K) − K S on a line, with A from the fluctuations on the ring, if it has them.

    Rates given as jumps have no A without a size for the sites. They get Langer's ρ, whose error
    is its distance from that of mass action, and what sites would add to that.
    """
    from fe_refuge.instanton.prefactor.modes import NoPrefactor
    from fe_refuge.times.mean_time import MESH_PREFACTOR_ERROR, StepRates
    from fe_refuge.times.next_order import next_order

    ring, exponent = nucleus.cube.problem, capacity * nucleus.action
    langer = 5 / (8 * math.pi) * math.sqrt(30 * exponent / math.pi)  # R for Eq. (82)'s nucleus
    log_langer = log_rough_density(medium, exponent) + math.log(langer)
    try:
        rates = StepRates.of(nucleus.cube, capacity)
        log_delay = rates.log_delay(capacity)
    except NoPrefactor:
        return RateDensity(log_langer, math.inf, "langer", -math.inf)
    _, prefactor = min(rates.prefactors, key=lambda each: each[0].action)
    general = prefactor.at(capacity) - prefactor.crowding - exponent - math.log(ring.part.measure)
    error = next_order(prefactor, capacity, nucleus.action) + prefactor.error + MESH_PREFACTOR_ERROR
    error += capacity * nucleus.error + abs(prefactor.crowding)
    if _is_saddle_node(medium) or ring.setup.coefficients.model.counts_itself:
        found = RateDensity(log_langer, error + abs(general - log_langer), "langer", log_delay)
    else:
        found = RateDensity(general, error, "general", log_delay)
    return ring.comm.bcast(found)


def _is_saddle_node(medium: Bistable) -> bool:
    """With additive noise and a parabola for f, Langer's closed form is exact."""
    summit = abs(medium.problem.onsite.sites("P", (medium.start + medium.barrier) / 2, 0.0)[0])
    parabola = medium.rate * abs(medium.start - medium.barrier) / 4
    return medium.mismatch < _ADDITIVE and math.isclose(summit, parabola)


def log_overlap(medium: Bistable, endless: float) -> float:
    """ln a. On a ring the nucleus meets its own tails, so S(L) = S(∞) − a exp(−κL)."""
    length = medium.radius + _FIRST_RING / medium.decay
    while True:
        deficit = endless - LoneNucleus.within(medium.problem, length, _LEAST_OVERLAP).action
        if deficit < _LEAST_OVERLAP * endless:
            raise ConvergenceError("The action does not change with the ring's length as expected.")
        if deficit <= _MOST_OVERLAP * endless:
            return math.log(deficit) + medium.decay * length
        length += _RING_STEP / medium.decay
