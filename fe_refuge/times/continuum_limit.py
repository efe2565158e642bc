"""What the exponent says of the time in the 2D and 3D continuum, where there is no prefactor.

The exponent is the limit of many individuals within a diffusion length ℓ. On a lattice of
spacing a, ln T − K S is mostly ∫∫ (h_QQ h_PP G/2 + h₁/a^d) dx dt, where G, the Green's function
of migration at its source, is of the order 1/(rate ℓ^d). That does not grow with K.
"""

import math

import numpy as np

from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.instanton.routes.route import Step
from fe_refuge.solver.extinction import SolvedPart
from fe_refuge.solver.frames import frame_times
from fe_refuge.solver.problem import Problem
from fe_refuge.times.withholding import LARGEST_SHARE

# With fewer individuals within a diffusion length, no power of ten is given.
MANY_INDIVIDUALS = 30.0
# The range holds for individuals that interact within this many diffusion lengths, or more.
FINEST_SPACING = 0.5
# The prefactor of a single well-mixed site, in units of its rate, is within e to this power.
_ONE_SITE = 3.0
_FRAMES = 30  # along a path, for an integral that only sets the width of a range


def local_volume(problem: Problem) -> float:
    """ℓ^d, or the whole part if that is less."""
    return min(problem.length**problem.part.dimension, problem.part.measure)


def local_individuals(part: SolvedPart, capacity: float) -> float:
    """K q ℓ^d, at the density q that an individual of the established state has around it."""
    space = part.level.hamiltonian.space
    density = np.abs(space.values(part.route.established))
    typical = space.integral(density**2) / space.integral(density)
    return float(capacity * typical * local_volume(part.problem))


def noise_shift(part: SolvedPart) -> float:
    """How far local noise may move ln T: the integral above, with no cancellation."""
    H, d = part.level.hamiltonian, part.problem.part.dimension
    total = sum(_local_noise(H, step, d) for step in part.route.likeliest)
    return total / local_volume(part.problem)


def log_time_range(
    centre: float, shift: float, exponent: float, individuals: float
) -> tuple[float, float] | None:
    """ln T from low to high, if the exponent is a guide to it. `shift` is what it leaves out."""
    width = shift + _ONE_SITE + math.log1p(exponent)
    if individuals < MANY_INDIVIDUALS or not width <= LARGEST_SHARE * exponent:
        return None
    return centre - width, centre + width


def in_powers_of_ten(logs: tuple[float, float] | None) -> tuple[int, int] | None:
    """The whole powers of ten that enclose two natural logarithms."""
    return logs and (math.floor(logs[0] / math.log(10)), math.ceil(logs[1] / math.log(10)))


def _local_noise(H: Hamiltonian, step: Step, dimension: int) -> float:
    assert step.instanton is not None
    space, kinetics, path = H.space, H.kinetics, step.instanton.path
    times, terms = frame_times(path.curve, _FRAMES), []
    for q, p in zip(*path.curve.at(times), strict=True):
        fields = [space.values(path.basis @ each) for each in (q, p)]
        bend, noise = kinetics("QQ PP", *fields)
        term = np.abs(bend * noise) / (4 * H.onsite.rate)
        if kinetics.model.counts_itself:
            term = term + np.abs(kinetics.crowding_correction(*fields)) / FINEST_SPACING**dimension
        terms.append(space.integral(term))
    return float(np.trapezoid(terms, times))
