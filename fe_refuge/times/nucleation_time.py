"""The mean time of a very large refuge, in which nuclei form at random and their fronts spread.

Times and rates overflow a float, so all of this works with their logarithms.
"""

import math
from typing import Any

import numpy as np
from scipy.special import erf, lambertw

from fe_refuge.times import continuum_limit
from fe_refuge.times.bistable import Bistable
from fe_refuge.times.nucleation_rate import LoneNucleus, RateDensity, log_overlap
from fe_refuge.times.withholding import use_lifetime, why_withheld

# If fronts from the walls empty more than this share of a refuge, it is they that set its time.
_MOST_FROM_WALLS = 0.5
_ERF_IS_LINEAR, _ERF_IS_ONE = -20, 10  # the ln x beyond which a float cannot tell otherwise
# Lambert's W(−e^−x) is real for x > 1, and its argument underflows for large x.
_LAMBERT_RANGE = 1.001, 500


def on_a_line(
    medium: Bistable, nucleus: LoneNucleus, density: RateDensity, capacity: float
) -> dict[str, Any]:
    """The keys of a `NucleationTheory` in 1D: the rate, the time, and the best length."""
    problem, speed, exponent = medium.problem, medium.speed, capacity * nucleus.action
    log_gain = math.log(capacity) + log_overlap(medium, nucleus.action)
    # On this very ring, the nucleus gains so much by meeting its own tails.
    overlap = math.exp(min(log_gain - medium.decay * problem.part.measure, math.log(exponent)))
    keys: dict[str, Any] = {"prefactor": density.prefactor}
    keys["optimal_size"] = _optimal_size(log_gain, medium.decay)
    if math.isinf(density.error):
        reason = "No time is given, since the fluctuations about the nucleus were not found."
        return keys | {"no_prefactor": f"{reason} {use_lifetime(problem)}"}
    if doubt := why_withheld(density.error, exponent, problem):
        return keys | {"no_prefactor": doubt}
    keys |= {
        "log_rate_density": density.logarithm,
        "log_rate_density_error": density.error,
        "log_crossover_size": speed and log_crossover(density.logarithm, speed, 1),
    }
    log_time, shortest, longest = (
        log_survival_time(density.logarithm + each, speed, math.log(problem.part.measure))
        for each in (0.0, density.error + overlap, -density.error)
    )
    if misfit := _misfit(medium, log_time):
        return keys | {"no_prefactor": misfit}
    error = max(log_time - shortest, longest - log_time)
    error += np.logaddexp(0, density.log_delay - log_time)
    error -= math.log1p(-_share_from_walls(medium, log_time))
    if doubt := why_withheld(error, exponent, problem):
        return keys | {"no_prefactor": doubt}
    return keys | {"log_mean_time": log_time, "log_mean_time_error": float(error)}


def in_space(
    medium: Bistable, nucleus: LoneNucleus, log_density: float, capacity: float
) -> dict[str, Any]:
    """T ≈ 1/(ρV) for one nucleus, and (ρ c^d)^(−1/(d + 1)) for many, to a power of ten."""
    problem, speed = medium.problem, medium.speed
    d, exponent = problem.part.dimension, capacity * nucleus.action
    individuals = continuum_limit.local_individuals(nucleus.cube, capacity)
    shift = nucleus.copies * continuum_limit.noise_shift(nucleus.cube)
    shift += capacity * nucleus.error + d / 2 * math.log1p(exponent)  # d shifts, √(K S) each
    logs = continuum_limit.log_time_range(-log_density, shift, exponent, individuals)

    def log_time(log_wait: float) -> float:
        spreading = (log_wait - d * math.log(speed)) / (d + 1) if speed else -math.inf
        return float(np.logaddexp(log_wait - math.log(problem.part.measure), spreading))

    logs = logs and (log_time(logs[0]), log_time(logs[1]))
    misfit = logs and _misfit(medium, logs[1])
    no_prefactor = (
        "In 2D and 3D the prefactor depends on the range within which individuals interact. "
        + use_lifetime(problem)
    )
    return {
        "prefactor": "none",
        "no_prefactor": misfit or no_prefactor,
        "local_individuals": individuals,
        "log10_time_range": None if misfit else continuum_limit.in_powers_of_ten(logs),
    }


def log_crossover(log_density: float, speed: float | None, dimension: int) -> float:
    """ln of the width beyond which many nuclei form, L* of Eq. (93)."""
    if speed is None:
        return math.inf
    return math.log(2) + (math.log(speed) - log_density) / (dimension + 1)


def _share_from_walls(medium: Bistable, log_time: float) -> float:
    """The share of the refuge that fronts from its walls, where nuclei are cheap, reach first."""
    if not medium.has_walls:
        return 0.0
    if medium.speed is None:
        return 1.0
    walls = 2 * medium.problem.part.dimension
    return math.exp(min(math.log(walls * medium.speed / medium.problem.width) + log_time, 0))


def _misfit(medium: Bistable, log_time: float) -> str | None:
    if medium.is_narrow:
        cause = "the refuge is not much larger than a nucleus"
    elif _share_from_walls(medium, log_time) > _MOST_FROM_WALLS:
        cause = "nuclei at the walls empty the refuge sooner than those in the open"
    else:
        return None
    return f"No time is given, since {cause}. Use solve, or lifetime with refuge.spacing."


def log_survival_time(log_density: float, speed: float | None, log_length: float) -> float:
    """ln of T = √(π/4ρc) erf(x) + exp(−x²)/(ρL), with x = (L/2) √(ρ/c): Eq. (91)."""
    waiting = -log_density - log_length
    if speed is None:
        return waiting
    log_x = log_length + (log_density - math.log(4 * speed)) / 2
    x = math.exp(min(log_x, _ERF_IS_ONE))
    log_erf = math.log(erf(x)) if log_x > _ERF_IS_LINEAR else log_x + math.log(4 / math.pi) / 2
    spreading = (math.log(math.pi / (4 * speed)) - log_density) / 2 + log_erf
    return float(np.logaddexp(spreading, waiting - x * x))


def _optimal_size(log_gain: float, decay: float) -> float:
    """The length at which ln T = K S(L) − ln L peaks: κL − ln κL = ln(K a), the `log_gain`."""
    if log_gain > _LAMBERT_RANGE[1]:
        return (log_gain + math.log(log_gain + math.log(log_gain))) / decay
    return float(-lambertw(-math.exp(-max(log_gain, _LAMBERT_RANGE[0])), -1).real / decay)
