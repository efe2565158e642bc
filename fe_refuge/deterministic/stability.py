"""Linear stability under the noiseless flow."""

from dataclasses import dataclass

from fe_refuge.discretisation.spectrum import lowest_modes
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.support.arrays import Floats


@dataclass(frozen=True)
class Modes:
    """Eigenpairs of f′(q) + ∇·D∇, fastest growing first."""

    rates: Floats
    shapes: Floats


def leading_modes(H: Hamiltonian, density: Floats, count: int, tolerance: float = 1e-8) -> Modes:
    """The `count` perturbations of `density` that grow fastest."""
    decay, shapes = lowest_modes(H.matrices, -H.drift(density)[1], count, tolerance)
    return Modes(-decay, shapes)


def empty_state_grows(H: Hamiltonian) -> bool:
    """Whether a few individuals multiply: the mark of scenario I."""
    space, empty = H.space, H.constant(0.0)
    slope = H.drift(empty)[1]
    # Any shape that grows is proof, and far cheaper to find than the fastest.
    trial = H.constant(1.0)
    for _ in range(3):
        values = space.values(trial)
        gain = space.integral(slope * values**2)
        if gain > (1 + 1e-6) * space.inner(trial, space.stiffness(trial)) and gain > 0:
            return True
        trial = H.smoother.solve(space.load((slope + H.onsite.rate) * values), 1e-2)
    return bool(leading_modes(H, empty, 1).rates[0] > 1e-9 * H.onsite.rate)
