"""The critical size without an Allee effect, where the empty state turns unstable."""

import math

from fe_refuge.deterministic.stability import leading_modes
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import ConvergenceError
from fe_refuge.support.parallel import largest

_ROUNDING = 1e-13  # of a row of K, whose sum is zero behind closed edges
_ROUNDS, _LAST_CHANGE = 60, 1e-6  # the error that is left is the square of the last change


def linear_threshold(H: Hamiltonian) -> tuple[float, Floats]:
    """The factor s on all lengths at which the leading eigenvalue is zero, Eq. (9), and its mode.

    For a given mode v, that is where ∫ f′(0) v² = ∫ D |∇v|²/s² + ∮ D v²/(ℓ s). Solving this
    for s and the eigenproblem for v in turn converges quadratically. s is infinite if no
    size is enough, and zero if any is.
    """
    space, empty, flat, slope = H.space, H.constant(0.0), H.constant(1.0), H.slope(0.0)
    if largest(space.comm, slope) <= 0:
        return math.inf, empty
    losses = space.inner(flat, H.migration(flat))
    if losses <= _ROUNDING * space.unknowns * H.matrices.unit and space.integral(slope) >= 0:
        return 0.0, flat
    scale = 1.0
    for _ in range(_ROUNDS):
        mode = leading_modes(H.scaled(scale), empty, 1).shapes[:, 0]
        gain = space.integral(slope * space.values(mode) ** 2)
        if gain <= 0:  # the mode is too wide to keep to the good habitat
            scale *= 4
            continue
        bulk, edge = (space.inner(mode, H.migration(mode, power)) for power in (-2, -1))
        last, scale = scale, float(edge + math.sqrt(edge**2 + 4 * gain * max(bulk, 0))) / (2 * gain)
        if abs(scale - last) <= _LAST_CHANGE * scale:
            return scale, mode
    raise ConvergenceError("The critical size did not settle. Try a refuge closer to that size.")


def nucleus_threshold(H: Hamiltonian, density: float) -> tuple[float, Floats]:
    """The factor on all lengths at which a uniform state gets a second unstable mode, Eq. (11)."""
    modes = leading_modes(H, H.constant(density), 2)
    return math.sqrt(1 - modes.rates[1] / modes.rates[0]), modes.shapes[:, 1]
