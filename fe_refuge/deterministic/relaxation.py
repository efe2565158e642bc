"""Steady states by Newton's method, and by following the flow where Newton would wander."""

from collections.abc import Callable, Sequence

import numpy as np

from fe_refuge.deterministic.flow import Moment, flow, has_run_away
from fe_refuge.deterministic.stability import leading_modes
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import ConvergenceError

type Drift = Callable[[Floats], tuple[Floats, Floats]]


def newton(H: Hamiltonian, drift: Drift, field: Floats, unit: float, steps: int = 60) -> Floats:
    """The zero of `drift` that plain Newton steps reach from `field`. It may be zero itself."""
    space, solver = H.space, H.workhorse
    # The last step leaves an error of its square, or of a hundredth of it with multigrid.
    settled = 1e-6 if H.matrices.direct else 1e-4
    for _ in range(steps):
        residual, slope = drift(field)
        solver.update(-slope)
        step = solver.solve(residual, 1e-2)
        size = space.peak(step)
        if not np.isfinite(size):
            break
        field = field + step * min(1.0, 0.5 * unit / max(size, 1e-300))
        if space.peak(field) < 1e-11 * unit:
            return 0 * field
        if size <= settled * space.peak(field):
            return field
    raise ConvergenceError(
        "Newton's method found no steady state. The refuge may be too close to its critical "
        "size: try one slightly larger or smaller."
    )


def polish(H: Hamiltonian, guess: Floats) -> Floats:
    """The steady state next to `guess`."""
    span = H.onsite.span
    state = newton(H, H.drift, guess, span, steps=12)
    if H.norm(state - guess) > 0.2 * H.norm(guess) + 0.01 * H.norm(H.constant(span)):
        raise ConvergenceError("A steady state was lost when the mesh changed.")
    return state


def relaxation(H: Hamiltonian, density: Floats) -> list[Moment]:
    """The flow from `density`, until it has all but stopped or has run away."""
    moments, fastest = [], 0.0
    for moment in flow(H, density):
        moments.append(moment)
        fastest = max(fastest, moment.change)
        if moment.change <= max(2e-3 * fastest, 1e-9 * H.onsite.span):
            break
    return moments


def settle(H: Hamiltonian, density: Floats, known: Sequence[Floats] = ()) -> Floats | None:
    """The stable state that the flow leads to, or None if it runs away.

    If that is one of the `known` states, that very array is returned.
    """
    span = H.onsite.span
    for _ in range(8):
        density = relaxation(H, density)[-1].density
        if has_run_away(H, density):
            return None
        try:
            state = polish(H, density)
        except ConvergenceError:  # the flow had only slowed down
            continue
        for each in known:
            if H.space.peak(state - each) < 1e-3 * span:
                return each
        modes = leading_modes(H, state, 1, tolerance=1e-4)
        if modes.rates[0] < 0:
            return state
        mode = modes.shapes[:, 0]
        side = 1.0 if H.space.inner(mode, H.space.mass(density - state)) >= 0 else -1.0
        density = state + side * 0.01 * span * mode / H.space.peak(mode)
    raise ConvergenceError(
        "The noiseless dynamics did not settle in a stable state. The refuge may be too close to "
        "a critical size: try one slightly larger or smaller."
    )
