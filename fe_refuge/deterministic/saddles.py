"""Saddles of the free energy next to a stable state.

The search starts from the first peak of F on a ray from the stable state. It then takes
Newton steps that go uphill along the softest mode and downhill across it. Those across are
damped, so that zero modes do no harm.
"""

import numpy as np

from fe_refuge.deterministic.stability import leading_modes
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import ConvergenceError

_MAX_STEPS = 200
_TOLERANCE = 1e-7  # of F, relative to the height of the barrier
# On a coarse mesh a nucleus rocks for ever on the ripples that the cells put in F. After so many
# steps, this looser tolerance holds.
_PATIENCE, _RIPPLE = 40, 1e-5
# In units of the fastest rate. It keeps a nucleus from drifting along a mode that is all but zero.
_LEAST_DAMPING = 3e-3


def peak_along(
    H: Hamiltonian, base: Floats, ray: Floats, far: Floats | None = None
) -> Floats | None:
    """The first maximum of F on the way from `base` along `ray`, if there is one.

    A saddle between `base` and the stable state `far` lies between them at every point. A peak
    well outside, where the rates may mean nothing, does not count.
    """
    space = H.space
    ray = ray * (H.onsite.span / max(space.peak(ray), 1e-300))
    start, along = space.values(base), space.values(ray)
    spread = space.inner(space.stiffness(ray), np.column_stack([base, ray]))

    def slope(t: float) -> float:
        growth = space.integral(along * H.kinetics.growth(start + t * along))
        return float(spread[0] + t * spread[1] - growth)

    from scipy.optimize import brentq

    last = 0.0
    for t in np.concatenate(
        [np.geomspace(1e-3, 0.3, 12), np.arange(0.35, 1.6, 0.05), [2, 3, 4, 6]]
    ):
        if slope(t) < 0:
            peak = base + brentq(slope, last, t, xtol=1e-13) * ray if last else None
            return None if peak is None or _strays(H, peak, base, far) else peak
        last = t
    return None


def _strays(H: Hamiltonian, density: Floats, base: Floats, far: Floats | None) -> bool:
    if far is None:
        return False
    outside = density - np.clip(density, np.minimum(base, far), np.maximum(base, far))
    return H.space.peak(outside) > 0.15 * H.onsite.span


def climb(H: Hamiltonian, base: Floats, density: Floats, far: Floats | None) -> Floats | None:
    """The saddle that `density` leads to, or None if the search runs out of the states' range."""
    space, rate = H.space, H.onsite.rate
    floor, damping = H.free_energy(base), 0.03 * rate
    mode = leading_modes(H, density, 1, tolerance=1e-3).shapes[:, 0]
    for count in range(_MAX_STEPS):
        drift, slope = H.drift(density)
        H.workhorse.update(damping - slope)
        mode, growth = _softer(H, slope, mode)
        across, height = _solved_across(H, mode, drift), H.free_energy(density)
        force = space.inner(mode, drift)
        along = -force / max(growth, 1e-4 * rate) * mode
        gain = abs(space.inner(drift, across)) * damping / (_LEAST_DAMPING * rate) + abs(
            space.inner(drift, along)
        )
        reach = 0.3 * min(H.onsite.span, space.peak(density - base))
        tolerance = _TOLERANCE if count < _PATIENCE else _RIPPLE
        if gain <= tolerance * (height - floor) + 1e-14 * abs(height) and growth > 0:
            return density + along
        if space.peak(across) > reach or H.free_energy(density + across) > height + 1e-13 * abs(
            height
        ):
            damping *= 4
            continue
        density = density + across + along * min(1.0, 0.5 * reach / max(space.peak(along), 1e-300))
        damping = max(damping / 3, _LEAST_DAMPING * rate)
        if _strays(H, density, base, far) or reach < 1e-5 * H.onsite.span:
            return None
    raise ConvergenceError("The search for a critical nucleus did not settle.")


def _solved_across(H: Hamiltonian, mode: Floats, load: Floats) -> Floats:
    """The workhorse's solution among the fields that are M-orthogonal to `mode`."""
    weighted = H.space.mass(mode)
    solutions = H.workhorse.solve(np.column_stack([load, weighted]), 1e-4)
    plain, response = H.space.inner(weighted, solutions)
    return solutions @ np.array([1, -plain / response])


def _softer(H: Hamiltonian, slope: Floats, mode: Floats) -> tuple[Floats, float]:
    """One step of Jacobi and Davidson toward the fastest-growing mode, and its rate."""
    space = H.space

    def grown(fields: Floats) -> Floats:
        return space.load((slope * space.values(fields).T).T) - space.stiffness(fields)

    residual = grown(mode)
    residual -= space.inner(mode, residual) * space.mass(mode)
    fields = np.column_stack(
        [mode, _solved_across(H, mode, residual), H.smoother.solve(residual, 0.1)]
    )
    fields /= np.sqrt(space.integral(space.values(fields) ** 2)) + 1e-300
    sizes, turn = np.linalg.eigh(space.inner(fields, space.mass(fields)))
    fields = fields @ space.comm.bcast(turn[:, sizes > 1e-8] / np.sqrt(sizes[sizes > 1e-8]))
    rates, turn = space.comm.bcast(np.linalg.eigh(space.inner(fields, grown(fields))))
    return fields @ turn[:, -1], float(rates[-1])
