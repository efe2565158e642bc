"""Saddles of the free energy next to a stable state, by a local minimax method.

Along a ray from the stable state, F rises to a first peak. Lowering that peak over all
rays ends at a saddle with one unstable mode (Choi and McKenna 1993; Li and Zhou 2001).
The steps are Newton's for the height of the peak, damped so that zero modes do no harm.
"""

import numpy as np
from scipy.optimize import brentq

from fe_refuge.steady.system import System
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import ConvergenceError

_MAX_STEPS = 150


def peak_along(system: System, base: Floats, ray: Floats) -> Floats | None:
    """The first maximum of F on the way from `base` along `ray`, if there is one."""
    space = system.space
    ray = ray * (system.onsite.span / max(space.peak(ray), 1e-300))
    start, along = space.values(base), space.values(ray)
    spread = space.inner(space.stiffness(ray), np.column_stack([base, ray]))

    def slope(t: float) -> float:
        growth = space.integral(along * system.kinetics.growth(start + t * along))
        return float(spread[0] + t * spread[1] - growth)

    last = 0.0
    for t in np.concatenate(
        [np.geomspace(1e-3, 0.3, 12), np.arange(0.35, 1.6, 0.05), [2, 3, 4, 6]]
    ):
        if slope(t) < 0:
            return base + brentq(slope, last, t, xtol=1e-13) * ray if last else None
        last = t
    return None


def lower_peak(system: System, base: Floats, peak: Floats, tolerance: float) -> Floats:
    """The saddle below `peak`, with F settled to `tolerance` times its rise above `base`."""
    space, rate = system.space, system.onsite.rate
    floor, height, damping = system.free_energy(base), system.free_energy(peak), 0.1 * rate
    for _ in range(_MAX_STEPS):
        drift, step = _descent(system, peak, peak - base, damping)
        gain = abs(space.inner(drift, step)) / max(height - floor, 1e-300)
        if gain * max(1.0, 1e4 * damping / rate) <= tolerance:
            return peak + step if space.peak(step) < 0.01 * space.peak(peak - base) else peak
        trial = None
        if space.peak(step) < 0.5 * system.onsite.span:
            trial = peak_along(system, base, peak + step - base)
        if trial is not None and (lowered := system.free_energy(trial)) < height:
            peak, height, damping = trial, lowered, max(damping / 5, 1e-6 * rate)
        elif gain <= max(tolerance, 1e-13 * abs(height) / max(height - floor, 1e-300)):
            return peak
        else:
            damping *= 4
    raise ConvergenceError("The search for a critical nucleus did not settle.")


def _descent(system: System, peak: Floats, ray: Floats, damping: float) -> tuple[Floats, Floats]:
    """The drift, and the step with the Hessian J − (Jv)(Jv)ᵀ/(vᵀJv) + damping M."""
    space = system.space
    drift, slope = system.drift(peak)
    bend = space.stiffness(ray) - space.load(slope * space.values(ray))
    system.workhorse.update(damping - slope)
    plain, response = system.workhorse.solve(np.column_stack([drift, bend]), 1e-4).T
    along, across, curvature = space.inner(bend, np.column_stack([plain, response, ray]))
    return drift, plain - response * along / (across - curvature)
