"""The search for a saddle of the free energy F next to a stable state, which starts Newton.

Newton's method alone would go to whichever steady state is nearest, and SNES has no way to ask
for a saddle. So from the first peak of F on a ray, steps go uphill along the softest mode and
downhill across it. Those across are damped, so that zero modes do no harm.
"""

import numpy as np

from fe_refuge.deterministic.stability import ROUGHLY, leading_modes
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.support.arrays import TINY, Floats
from fe_refuge.support.errors import ConvergenceError

LEAST_DAMPING = 3e-3
"""In units of the fastest rate. It keeps a nucleus from drifting along an all but zero mode."""
RIPPLE = 1e-5
"""Of the barrier. On a coarse mesh a nucleus rocks for ever on ripples of F that are this high."""

# The tolerance on F as a share of the barrier, for so many steps before `RIPPLE` holds instead.
_TOLERANCE, _STRICT_STEPS, _MOST_STEPS = 1e-7, 40, 200
_ROUNDING = 1e-13  # of F
# In units of the fastest rate: the first damping, and the least growth that a step divides by.
_FIRST_DAMPING, _LEAST_GROWTH = 0.03, 1e-4
# A step is at most this share of the way from the stable state, so that F stays near quadratic.
_LONGEST_STEP = 0.3
_REGROWTH = 1.5  # of the steps along the mode, while they keep their direction
# As shares of the range of densities: a step too short to matter, and how far a saddle may
# seem to lie outside its two stable states, through ripples.
_SHORTEST_STEP, _OUTSIDE = 1e-5, 0.15
# Where a ray is looked at, in the same unit. Near a fold the peak is close to the start.
_HEIGHTS = np.concatenate([np.geomspace(1e-3, 0.3, 12), np.arange(0.35, 1.6, 0.05), [2, 3, 4, 6]])
# And a line, in shares of it. A weak Allee effect puts the peak close to its end.
_SHARES = 1 / (1 + np.exp(np.arange(7, -12, -0.25)))


def peak_along(H: Hamiltonian, base: Floats, ray: Floats, far: Floats) -> Floats | None:
    """The first maximum of F on the way from `base` along `ray`, if there is one.

    A saddle between `base` and the stable state `far` lies between them at every point. A peak
    well outside, where the rates may mean nothing, does not count.
    """
    ray = ray * (H.onsite.span / max(H.space.peak(ray), TINY))
    peak = _first_peak(H, base, ray, _HEIGHTS)
    return None if peak is None or _strays(H, peak, base, far) else peak


def peak_between(H: Hamiltonian, start: Floats, end: Floats) -> Floats | None:
    """The first maximum of F on the straight line between two states, if there is one."""
    return _first_peak(H, start, end - start, _SHARES)


def _first_peak(H: Hamiltonian, base: Floats, ray: Floats, steps: Floats) -> Floats | None:
    from scipy.optimize import brentq

    assert H.gradient_flow, "only a gradient flow has a free energy"
    space = H.space
    start, along = space.values(base), space.values(ray)
    spread = space.inner(H.migration(ray), np.column_stack([base, ray]))

    def slope(t: float) -> float:
        return float(spread @ [1, t] - space.integral(along * H.growth(start + t * along)))

    last = 0.0
    for t in steps:
        if slope(t) < 0:
            return base + brentq(slope, last, t, xtol=_ROUNDING) * ray if last else None
        last = t
    return None


def climb(H: Hamiltonian, base: Floats, density: Floats, far: Floats | None) -> Floats | None:
    """The saddle that `density` leads to, or None if the search runs out of the states' range."""
    space, rate = H.space, H.onsite.rate
    floor, damping = H.free_energy(base), _FIRST_DAMPING * rate
    mode = leading_modes(H, density, 1, 10 * ROUGHLY).shapes[:, 0]
    barrier, reach, last = np.inf, np.inf, 0 * density
    for count in range(_MOST_STEPS):
        force, slope = H.gradient("P", density), H.slope(density)
        H.step_solver.update(damping, slope)
        mode, growth = _softer(H, slope, mode)
        across = _solved_across(H, mode, force)
        along = -space.inner(mode, force) / max(growth, _LEAST_GROWTH * rate) * mode
        left = abs(space.inner(force, across)) * damping / (LEAST_DAMPING * rate)
        left += abs(space.inner(force, along))
        tolerance = _TOLERANCE if count < _STRICT_STEPS else RIPPLE
        if left <= tolerance * barrier and growth > 0:  # F is costly, so it is found only now
            barrier = H.free_energy(density) - floor + _ROUNDING * abs(floor) / _TOLERANCE
            if left <= tolerance * barrier:
                return density + along
        longest = _LONGEST_STEP * min(H.onsite.span, space.peak(density - base))
        cut = min(1.0, longest / max(space.peak(across), TINY))
        if _rise(H, density, cut * across) > _ROUNDING * abs(floor):
            damping *= 4
            continue
        # The way along is curved, as a front's shift is, so a full step can overshoot for ever.
        turned = space.inner(along, space.mass(last)) < 0
        reach = min(longest / 2, reach / 2 if turned else _REGROWTH * reach)
        last = along * min(1.0, reach / max(space.peak(along), TINY))
        density = density + cut * across + last
        damping = max(damping / 3, LEAST_DAMPING * rate) if cut == 1 else 2 * damping
        if _strays(H, density, base, far) or longest < _SHORTEST_STEP * H.onsite.span:
            return None
    raise ConvergenceError("The search for a critical nucleus did not settle.")


def _rise(H: Hamiltonian, density: Floats, step: Floats) -> float:
    """F(density + step) − F(density), by Gauss's rule with two points along the step."""
    forces = (H.gradient("P", density + (1 + x / np.sqrt(3)) / 2 * step) for x in (-1, 1))
    return -float(sum(H.space.inner(step, each) for each in forces)) / 2


def _strays(H: Hamiltonian, density: Floats, base: Floats, far: Floats | None) -> bool:
    if far is None:
        return False
    outside = density - np.clip(density, np.minimum(base, far), np.maximum(base, far))
    return H.space.peak(outside) > _OUTSIDE * H.onsite.span


def _solved_across(H: Hamiltonian, mode: Floats, load: Floats) -> Floats:
    """The damped step for `load`, among the fields that are M-orthogonal to `mode`."""
    weighted = H.space.mass(mode)
    solutions = H.step_solver.solve(np.column_stack([load, weighted]), ROUGHLY)
    plain, response = H.space.inner(weighted, solutions)
    return solutions @ np.array([1, -plain / response])


def _softer(H: Hamiltonian, slope: Floats, mode: Floats) -> tuple[Floats, float]:
    """One step of Jacobi and Davidson toward the fastest-growing mode, and its rate."""
    space = H.space

    def grown(fields: Floats) -> Floats:
        return space.load((slope * space.values(fields).T).T) - H.migration(fields)

    residual = grown(mode)
    residual -= space.inner(mode, residual) * space.mass(mode)
    smoothed = H.smoother.solve(residual, 0.1)
    fields = np.column_stack([mode, _solved_across(H, mode, residual), smoothed])
    fields /= np.sqrt(space.integral(space.values(fields) ** 2)) + 1e-300
    sizes, turn = np.linalg.eigh(space.inner(fields, space.mass(fields)))
    independent = sizes > ROUGHLY**2
    fields = fields @ space.comm.bcast(turn[:, independent] / np.sqrt(sizes[independent]))
    rates, turn = space.comm.bcast(np.linalg.eigh(space.inner(fields, grown(fields))))
    return fields @ turn[:, -1], float(rates[-1])
