"""The ends of the path in scenario I: the established state A and the extinction momentum B."""

from fe_refuge.deterministic.relaxation import newton
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import ConvergenceError


def established_state(H: Hamiltonian, guess: Floats | None = None) -> Floats:
    """A: ∂h/∂P (Q, 0) + ∇·D∇Q = 0, for a crowded model whose empty state is unstable."""
    top = H.onsite.top or 0.0
    return _positive_root(H, top, guess, "established state")


def extinction_state(H: Hamiltonian, lowest: float, guess: Floats | None = None) -> Floats:
    """B: ∂h/∂Q (0, P) + ∇·D∇P = 0, where `lowest` is the lowest on-site root."""
    return _positive_root(H, lowest, guess, "extinction momentum")


def _positive_root(H: Hamiltonian, bound: float, guess: Floats | None, name: str) -> Floats:
    """The root between zero and `bound`. From `bound`, Newton's steps approach it from outside."""
    drift = H.drift if bound > 0 else H.momentum_drift
    space = H.space
    for start in ([] if guess is None else [guess]) + [H.constant(bound)]:
        try:
            field = newton(H, drift, start, abs(bound))
        except ConvergenceError:
            continue
        values = space.values(field) / bound
        # Zero solves the equation too, and so do fields that change sign.
        if space.peak(field) > 1e-10 * abs(bound) and (
            space.integral(values) > 0.98 * space.integral(abs(values))
        ):
            return field
    raise ConvergenceError(
        f"Newton's method did not find the {name}. The refuge may be too close to its critical "
        "size, or the mesh too coarse: try a larger refuge, or a smaller [mesh] size."
    )
