"""Very large refuges with a strong Allee effect, where nuclei form at random and fronts spread.

Times and rates overflow a float, so all of this works with their logarithms.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import erf, lambertw

from fe_refuge.case.case import Case
from fe_refuge.case.table import KeyedError
from fe_refuge.deterministic.front import front_speed
from fe_refuge.model.onsite import OnSite
from fe_refuge.model.transition import Switch, switch_of
from fe_refuge.result.answer import Answer
from fe_refuge.solver import remarks
from fe_refuge.solver.first_mesh import nucleus_radius
from fe_refuge.solver.problem import Problem, Setup
from fe_refuge.support.errors import ConvergenceError
from fe_refuge.support.parallel import Comm
from fe_refuge.times import continuum_limit
from fe_refuge.times.nucleation_rate import LoneNucleus, RateDensity, rate_density
from fe_refuge.times.withholding import use_lifetime, why_withheld

# A refuge must be this many radii of a nucleus wide for the theory to fit.
_LEAST_RADII = 4
# If fronts from the walls empty more than this share of a refuge, it is they that set its time.
_MOST_FROM_WALLS = 0.5


@dataclass(frozen=True, kw_only=True)
class NucleationTheory(Answer):
    command = "nucleation"

    action: float
    """Of one nucleus, far from any edge."""
    action_error: float
    exponent: float
    front_speed: float | None
    """None if the density collapses with no state to spread, as in `saddle-node`."""
    regime: str
    """`single` if one nucleus empties the refuge before the next forms, else `multiple`."""
    time_exponent: float
    """The leading term of ln T in that regime."""
    log_rate_density: float | None
    """ln of the nuclei formed per unit time and length. This and the rest are for 1D only."""
    log_rate_density_error: float | None = None
    log_mean_time: float | None
    """ln of the mean time for which a given point stays populated."""
    log_mean_time_error: float | None = None
    log_crossover_size: float | None
    optimal_size: float | None
    additive_mismatch: float
    """How far the model is from additive noise at a saddle-node: 0 there, and 1 is far."""
    prefactor: str
    """`general` from the fluctuations about the path, `langer` for additive noise, or `none`."""
    no_prefactor: str | None = None
    """Why `log_mean_time` is None."""
    local_individuals: float | None = None
    """In 2D and 3D, the individuals within a diffusion length."""
    log10_time_range: tuple[int, int] | None = None
    """There, the powers of ten that enclose the mean time, if those individuals are many."""


def nucleation(case: Case, comm: Comm) -> NucleationTheory:
    capacity = case.model.capacity
    if capacity is None:
        raise KeyedError(
            "this is missing, and rates of nucleation depend on it. Add the number of individuals "
            "per unit length, area or volume at q = 1.",
            "model.capacity",
        )
    setup = Setup.of(case, comm)
    problem = _continuum(setup)
    switch, start, barrier = _bistable(problem)
    onsite, d, diffusion = problem.onsite, problem.part.dimension, problem.least_diffusion
    speed = _speed(problem, switch, barrier)
    decay = math.sqrt(-_slope(onsite, start) / diffusion)
    radius = nucleus_radius(problem, switch, capped=False)
    # The capacity multiplies the action's error, and in 1D more digits cost next to nothing.
    tolerance = min(case.solver.tolerance, 1e-6 if d == 1 else 1)
    nucleus = LoneNucleus.within(problem, 2 * radius + 24 / decay, tolerance)
    exponent, log_size = capacity * nucleus.action, math.log(problem.part.measure)
    mismatch = _mismatch(onsite, start, barrier)

    # Langer's prefactor, with the rate and the length of the equivalent saddle-node model.
    rate = math.sqrt(-_slope(onsite, start) * _slope(onsite, barrier))
    log_density = math.log(rate * (rate / diffusion) ** (d / 2)) - exponent
    if d == 1:
        log_langer = log_density + math.log(5 / (8 * math.pi) * math.sqrt(30 * exponent / math.pi))
        # With additive noise and a parabola for f, Langer's closed form is exact.
        summit = abs(onsite.sites("P", (start + barrier) / 2, 0.0)[0])
        exact = mismatch < 1e-9 and math.isclose(summit, rate * abs(start - barrier) / 4)
        density = rate_density(nucleus, capacity, log_langer, exact)
        log_gain = math.log(capacity) + _log_overlap(problem, nucleus.action, decay, radius)
        overlap = math.exp(min(log_gain - decay * problem.part.measure, math.log(exponent)))
        keys = _on_a_line(problem, density, speed, exponent, overlap, radius)
        keys["optimal_size"], log_density = _optimal_size(log_gain, decay), density.logarithm
    else:
        keys = _in_space(problem, nucleus, capacity, log_density, speed, radius)
    multiple = log_size / d > _log_crossover(log_density, speed, d)
    return NucleationTheory(
        **keys,
        action=nucleus.action,
        action_error=nucleus.error,
        exponent=exponent,
        front_speed=speed,
        regime="multiple" if multiple else "single",
        time_exponent=exponent / (d + 1) if multiple else exponent,
        additive_mismatch=mismatch,
        warnings=(*setup.layout.warnings, *_doubts(problem, radius)),
        case=remarks.resolved_case(setup),
        comm=comm,
    )


def _on_a_line(
    problem: Problem,
    density: RateDensity,
    speed: float | None,
    exponent: float,
    overlap: float,
    radius: float,
) -> dict[str, Any]:
    """The rate and the time. On this ring a nucleus meets its own tails, and gains `overlap`."""
    keys: dict[str, Any] = dict.fromkeys(
        ("log_rate_density", "log_mean_time", "log_crossover_size")
    )
    keys["prefactor"] = density.prefactor
    if math.isinf(density.error):
        reason = "No time is given, since the fluctuations about the nucleus were not found."
        return keys | {"no_prefactor": f"{reason} {use_lifetime(problem)}"}
    if doubt := why_withheld(density.error, exponent, problem):
        return keys | {"no_prefactor": doubt}
    keys |= {
        "log_rate_density": density.logarithm,
        "log_rate_density_error": density.error,
        "log_crossover_size": speed and _log_crossover(density.logarithm, speed, 1),
    }
    log_time, shortest, longest = (
        log_survival_time(density.logarithm + each, speed, math.log(problem.part.measure))
        for each in (0.0, density.error + overlap, -density.error)
    )
    if misfit := _misfit(problem, speed, log_time, radius):
        return keys | {"no_prefactor": misfit}
    error = max(log_time - shortest, longest - log_time)
    error += np.logaddexp(0, density.log_delay - log_time)
    error -= math.log1p(-_share_from_walls(problem, speed, log_time))
    if doubt := why_withheld(error, exponent, problem):
        return keys | {"no_prefactor": doubt}
    return keys | {"log_mean_time": log_time, "log_mean_time_error": float(error)}


def _in_space(
    problem: Problem,
    nucleus: LoneNucleus,
    capacity: float,
    log_density: float,
    speed: float | None,
    radius: float,
) -> dict[str, Any]:
    """T ≈ 1/(ρV) for one nucleus, and (ρ c^d)^(−1/(d + 1)) for many, to a power of ten."""
    d, exponent = problem.part.dimension, capacity * nucleus.action
    individuals = continuum_limit.local_individuals(nucleus.problem, nucleus.found, capacity)
    shift = nucleus.copies * continuum_limit.noise_shift(nucleus.problem, nucleus.found)
    shift += capacity * nucleus.error + d / 2 * math.log1p(exponent)  # d shifts, √(K S) each
    logs = continuum_limit.log_time_range(-log_density, shift, exponent, individuals)

    def log_time(log_wait: float) -> float:
        spreading = (log_wait - d * math.log(speed)) / (d + 1) if speed else -math.inf
        return float(np.logaddexp(log_wait - math.log(problem.part.measure), spreading))

    logs = logs and (log_time(logs[0]), log_time(logs[1]))
    misfit = logs and _misfit(problem, speed, logs[1], radius)
    no_prefactor = (
        "In 2D and 3D the prefactor depends on the range within which individuals interact. "
        + use_lifetime(problem)
    )
    return dict.fromkeys(
        ("log_rate_density", "log_mean_time", "log_crossover_size", "optimal_size")
    ) | {
        "prefactor": "none",
        "no_prefactor": misfit or no_prefactor,
        "local_individuals": individuals,
        "log10_time_range": None if misfit else continuum_limit.in_powers_of_ten(logs),
    }


def _log_crossover(log_density: float, speed: float | None, dimension: int) -> float:
    """ln of the width beyond which many nuclei form."""
    if speed is None:
        return math.inf
    return math.log(2) + (math.log(speed) - log_density) / (dimension + 1)


def _has_walls(problem: Problem) -> bool:
    refuge = problem.case.refuge
    return "reflecting" in (refuge.boundary, *refuge.boundaries.values())


def _is_narrow(problem: Problem, radius: float) -> bool:
    return problem.part.measure ** (1 / problem.part.dimension) < _LEAST_RADII * radius


def _share_from_walls(problem: Problem, speed: float | None, log_time: float) -> float:
    """The share of the refuge that fronts from its walls, where nuclei are cheap, reach first."""
    if not _has_walls(problem):
        return 0.0
    if speed is None:
        return 1.0
    d = problem.part.dimension
    return math.exp(min(math.log(2 * d * speed) + log_time - math.log(problem.part.measure) / d, 0))


def _misfit(problem: Problem, speed: float | None, log_time: float, radius: float) -> str | None:
    if _is_narrow(problem, radius):
        cause = "the refuge is not much larger than a nucleus"
    elif _share_from_walls(problem, speed, log_time) > _MOST_FROM_WALLS:
        cause = "nuclei at the walls empty the refuge sooner than those in the open"
    else:
        return None
    return f"No time is given, since {cause}. Use solve, or lifetime with refuge.spacing."


def log_survival_time(log_density: float, speed: float | None, log_length: float) -> float:
    """ln of T = √(π/4ρc) erf(x) + exp(−x²)/(ρL), with x = (L/2) √(ρ/c)."""
    waiting = -log_density - log_length
    if speed is None:
        return waiting
    log_x = log_length + (log_density - math.log(4 * speed)) / 2
    x = math.exp(min(log_x, 10))
    log_erf = math.log(erf(x)) if log_x > -20 else log_x + math.log(2 / math.sqrt(math.pi))
    return float(
        np.logaddexp((math.log(math.pi / (4 * speed)) - log_density) / 2 + log_erf, waiting - x * x)
    )


def _continuum(setup: Setup) -> Problem:
    """The one connected continuum that the theory is for."""
    if setup.case.refuge.discrete:
        raise KeyedError(
            "nucleation is a theory of the continuum, and sites change the nucleus and can pin "
            "its fronts. Use a shape or a mesh with no spacing, or use solve.",
            "refuge",
        )
    problem, *others = setup.problems()
    if others:
        raise KeyedError(
            f"nucleation needs one connected refuge, and this has {len(others) + 1} parts. "
            "Give one of them, or use solve.",
            "refuge",
        )
    return problem


def _bistable(problem: Problem) -> tuple[Switch, float, float]:
    """The switch, the density that it starts from, and the unstable one next to that."""
    if varying := problem.setup.coefficients.varying:
        raise KeyedError(
            "nucleation needs a uniform habitat. Give a number, or use solve.", varying[0]
        )
    onsite = problem.onsite
    switch = switch_of(problem.case.transition, onsite)
    low = -math.inf if switch is None or switch.low is None else switch.low
    between = [each for each in onsite.unstable if switch and low < each < switch.high]
    if (
        switch is None
        or len(between) != 1
        or (switch.low is not None and switch.low not in onsite.stable)
    ):
        raise KeyedError(
            f"nucleation needs two stable states with one unstable state between them ({onsite}). "
            "Use a model with an Allee effect, choose two neighbours in [transition], or use "
            "solve.",
            "model",
        )
    if not problem.closed:
        raise KeyedError(
            "an edge that leaks starts a front by itself, with no wait for a nucleus. "
            'Use "periodic" or "reflecting", or use solve.',
            "refuge.boundary",
        )
    return switch, low if switch.upward else switch.high, between[0]


def _speed(problem: Problem, switch: Switch, barrier: float) -> float | None:
    if switch.low is None:
        return None
    speed = front_speed(
        problem.onsite.sites, problem.least_diffusion, switch.low, barrier, switch.high
    )
    speed = -speed if switch.upward else speed
    if speed <= 1e-6 * problem.length * problem.onsite.rate:
        raise KeyedError(
            "the front moves the wrong way: the established state advances, at the speed "
            f"{-speed:.4g}. "
            "The Allee effect is weak, so no local nucleus can empty the refuge. Use solve, or "
            "strengthen the effect.",
            "model",
        )
    return speed


def _log_overlap(problem: Problem, endless: float, decay: float, radius: float) -> float:
    """ln a. On a ring the nucleus meets its own tails, so S(L) = S(∞) − a exp(−κL)."""
    length = radius + 6 / decay
    while (deficit := endless - LoneNucleus.within(problem, length, 1e-5).action) > 0.005 * endless:
        length += 2 / decay
    if deficit < 1e-5 * endless:
        raise ConvergenceError("The action does not change with the ring's length as expected.")
    return math.log(deficit) + decay * length


def _optimal_size(log_gain: float, decay: float) -> float:
    """The length at which ln T = K S(L) − ln L peaks: κL − ln κL = ln(K a), the `log_gain`."""
    if log_gain > 500:
        return (log_gain + math.log(log_gain + math.log(log_gain))) / decay
    return float(-lambertw(-math.exp(-max(log_gain, 1.001)), -1).real / decay)


def _slope(onsite: OnSite, density: float) -> float:
    return float(onsite.sites("QP", density, 0.0)[0])


def _mismatch(onsite: OnSite, start: float, barrier: float) -> float:
    """How much the noise, and the size of f′, differ between the two states."""
    noises = np.abs(onsite.sites.noise(np.array([start, barrier])))
    slopes = np.abs([_slope(onsite, start), _slope(onsite, barrier)])
    return float(max(np.ptp(each) / each.max() for each in (noises, slopes)))


def _doubts(problem: Problem, radius: float) -> list[str]:
    doubts = []
    if _has_walls(problem):
        doubts.append(
            "These figures count nuclei in the open only. One at a reflecting wall costs half the "
            "action, and decides unless the refuge is exponentially large: see solve."
        )
    if _is_narrow(problem, radius):
        doubts.append(
            "The refuge is not much larger than a nucleus, so this theory does not fit: use solve."
        )
    return doubts
