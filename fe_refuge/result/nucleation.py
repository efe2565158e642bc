"""Very large refuges with a strong Allee effect, where nuclei form at random and fronts spread.

Times and rates overflow a float, so all of this works with their logarithms.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import erf, lambertw

from fe_refuge.case.case import Case
from fe_refuge.case.refuge import Refuge
from fe_refuge.case.table import KeyedError
from fe_refuge.model.onsite import OnSite
from fe_refuge.result import remarks
from fe_refuge.result.answer import Answer
from fe_refuge.result.first_mesh import nucleus_radius
from fe_refuge.result.problem import Problem, Setup
from fe_refuge.result.solution import solve
from fe_refuge.result.transition import Switch, switch_of
from fe_refuge.steady.front import front_speed
from fe_refuge.support.errors import ConvergenceError
from fe_refuge.support.parallel import Comm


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
    log_mean_time: float | None
    """ln of the mean time for which a given point stays populated."""
    log_crossover_size: float | None
    optimal_size: float | None
    additive_mismatch: float
    """How far the model is from additive noise at a saddle-node: 0 there, and 1 is far."""
    prefactor: str
    """`general` from the fluctuations about the path, `langer` for additive noise, or `none`."""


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
    action, error = _nucleus_action(problem, 2 * radius + 24 / decay, tolerance)
    exponent, log_size = capacity * action, math.log(problem.part.measure)
    mismatch = _mismatch(onsite, start, barrier)

    # Langer's prefactor, with the rate and the length of the equivalent saddle-node model.
    rate = math.sqrt(-_slope(onsite, start) * _slope(onsite, barrier))
    log_density = math.log(rate * (rate / diffusion) ** (d / 2)) - exponent
    log_density += math.log(5 / (8 * math.pi) * math.sqrt(30 * exponent / math.pi)) * (d == 1)
    ring = 2 * radius + 14 / decay
    # With additive noise and a parabola for f, Langer's closed form is exact.
    summit = abs(onsite.sites("P", (start + barrier) / 2, 0.0)[0])
    exact = mismatch < 1e-9 and math.isclose(summit, rate * abs(start - barrier) / 4)
    general = _general_density(problem, ring, capacity, action) if d == 1 and not exact else None
    log_density = log_density if general is None else general
    log_crossover = (
        math.inf if speed is None else math.log(2) + (math.log(speed) - log_density) / (d + 1)
    )
    multiple = log_size / d > log_crossover
    line = d == 1
    return NucleationTheory(
        action=action,
        action_error=error,
        exponent=exponent,
        front_speed=speed,
        regime="multiple" if multiple else "single",
        time_exponent=exponent / (d + 1) if multiple else exponent,
        log_rate_density=log_density if line else None,
        log_mean_time=log_survival_time(log_density, speed, log_size) if line else None,
        log_crossover_size=log_crossover if line and speed else None,
        optimal_size=_optimal_size(problem, capacity, action, decay, radius) if line else None,
        additive_mismatch=mismatch,
        prefactor="none" if not line else "langer" if general is None else "general",
        warnings=(
            *setup.layout.warnings,
            *_doubts(problem, exponent, mismatch * (general is None), radius),
        ),
        case=remarks.resolved_case(setup),
        comm=comm,
    )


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


def _nucleus_action(problem: Problem, length: float, tolerance: float) -> tuple[float, float]:
    """The action in a periodic cube of this `length`. A reflecting corner holds 1/2^d of it."""
    d = problem.part.dimension
    shape = {"shape": ("interval", "rectangle", "box")[d - 1], "boundary": "periodic"}
    corner = d > 1
    sides = {"size": (length / 2,) * d, "boundary": "reflecting"} if corner else {"length": length}
    changes = {
        "refuge": Refuge(**shape | sides),
        "mesh": None,
        "solver": {"tolerance": tolerance},
        "model.capacity": None,
    }
    found = solve(problem.case.changed(changes), problem.comm)
    if found.upper_bound:
        raise ConvergenceError("The path to the nucleus did not converge. Raise solver.tolerance.")
    return found.action * 2 ** (d * corner), found.action_error * 2 ** (d * corner)


def _general_density(
    problem: Problem, length: float, capacity: float, action: float
) -> float | None:
    """ln ρ = ln(A √K) − K S, if the model has a prefactor in the continuum.

    A comes from the mean time on a ring at a small K, which does not magnify that ring's own
    error in S.
    """
    model = problem.setup.coefficients.model
    if model.jumps and not model.reactions:
        return None
    ring = Refuge(shape="interval", length=length, boundary="periodic")
    small = 1 / action
    changes = {"refuge": ring, "mesh": None, "model.capacity": small}
    log_time = solve(problem.case.changed(changes), problem.comm).log_mean_time
    if log_time is None:
        return None
    return (
        math.log(capacity / small) / 2 - (capacity - small) * action - log_time - math.log(length)
    )


def _optimal_size(
    problem: Problem, capacity: float, endless: float, decay: float, radius: float
) -> float:
    """The length at which ln T = K S(L) − ln L peaks.

    On a ring the nucleus meets its own tails, so S(L) = S(∞) − a exp(−κL). One ring gives a.
    """
    length = radius + 6 / decay
    while (deficit := endless - _nucleus_action(problem, length, 1e-5)[0]) > 0.005 * endless:
        length += 2 / decay
    if deficit < 1e-5 * endless:
        raise ConvergenceError("The action does not change with the ring's length as expected.")
    log_gain = math.log(capacity * deficit) + decay * length
    # κL − ln κL = ln(K a)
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


def _doubts(problem: Problem, exponent: float, mismatch: float, radius: float) -> list[str]:
    doubts, refuge, d = [], problem.case.refuge, problem.part.dimension
    if d == 1 and mismatch > 0.25:
        doubts.append(
            f"The noise or the relaxation rate differs by {mismatch:.0%} between the two "
            "states, so "
            "Langer's prefactor is only a rough guide. The exponent is not affected."
        )
    if "reflecting" in (refuge.boundary, *refuge.boundaries.values()):
        doubts.append(
            "These figures count nuclei in the open only. One at a reflecting wall costs half the "
            "action, and decides unless the refuge is exponentially large: see solve."
        )
    if problem.part.measure ** (1 / d) < 4 * radius:
        doubts.append(
            "The refuge is not much larger than a nucleus, so this theory does not fit: use solve."
        )
    if exponent < 5:
        doubts.append(
            f"The exponent is only {exponent:.3g}, so nuclei are not rare, as the theory assumes."
        )
    return doubts
