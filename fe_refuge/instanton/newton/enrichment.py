"""What a subspace lacks, from the residual of the full equations along the path."""

from dataclasses import dataclass

import numpy as np

from fe_refuge.hamiltonian.subspace import Subspace
from fe_refuge.instanton.path import Curve
from fe_refuge.support.arrays import Floats

_SKETCH = 8
_LOOSE = 0.05
_BRIEF = 10.0  # how long an ordinary path keeps its momentum, in units of the fastest rate


@dataclass(frozen=True)
class Shortfall:
    error: float
    """The relative error that the missing fields cause in the action, roughly."""
    fields: Floats
    """The most wanted of them."""


def shortfall(subspace: Subspace, curve: Curve, target: float) -> Shortfall:
    """Solve (K + rate M) z = R for a few random mixtures R of the residuals over time."""
    H, space = subspace.hamiltonian, subspace.hamiltonian.space
    residuals = _sketch(subspace, curve)
    responses = H.smoother.solve(residuals, _LOOSE)
    gram = space.inner(residuals, responses)
    errors, turn = np.linalg.eigh((gram + gram.T) / (2 * _SKETCH))
    error = float(np.abs(errors).sum())
    if error <= target:
        return Shortfall(error, responses[:, :0])
    wanted = space.comm.bcast(turn[:, errors > max(1e-4 * errors[-1], target / 100)])
    leading = responses @ wanted
    # A second application adds the smooth fields that slow modes of a large refuge need.
    smoother = H.smoother.solve(space.mass(leading[:, -3:]), _LOOSE)
    return Shortfall(error, np.hstack([leading, smoother]))


def _sketch(subspace: Subspace, curve: Curve) -> Floats:
    space = subspace.hamiltonian.space
    q, p = curve.rows
    for_q, for_p = (
        np.random.default_rng(seed).choice([-1.0, 1.0], (len(q), _SKETCH)) * weights[:, None]
        for seed, weights in enumerate(_importance(subspace, curve))
    )
    mixed = np.empty((len(subspace.values), _SKETCH))
    for rows, kinetics in subspace.chunks(len(q)):
        values = subspace.values[rows]
        by_q, by_p = kinetics("Q P", values @ q.T, values @ p.T)
        mixed[rows] = by_p @ for_q + by_q @ for_p
    residuals = space.load(mixed) - space.stiffness(subspace.basis @ (q.T @ for_q + p.T @ for_p))
    return residuals - space.load(subspace.values @ space.inner(subspace.basis, residuals))


def _importance(subspace: Subspace, curve: Curve) -> tuple[Floats, Floats]:
    """Weights for q and p at each time, under which a squared error is a relative action."""
    q_unit, p_unit = curve.units
    weights = curve.grid.weights.ravel()
    # A front pays all along its way, and an error in p counts against the whole of that.
    p = curve.rows[1]
    lasting = weights @ np.prod(np.linalg.norm([p, p - p[-1]], axis=2), axis=0) / p_unit**2
    p_unit *= max(1.0, lasting * subspace.hamiltonian.onsite.rate / _BRIEF) ** 0.5
    return np.sqrt(weights * curve.stakes.ravel()) / q_unit, np.sqrt(weights) / p_unit


def compress(subspace: Subspace, curve: Curve, fixed: int, target: float) -> Floats:
    """The rotation that keeps the first `fixed` fields, and of the others those that matter."""
    pairs = zip(curve.rows, _importance(subspace, curve), strict=True)
    snapshots = np.vstack([rows * weights[:, None] for rows, weights in pairs])
    _, sizes, modes = np.linalg.svd(snapshots[:, fixed:], full_matrices=False)
    stiffness = ((modes @ subspace.stiffness[fixed:, fixed:]) * modes).sum(axis=1)
    kept = modes[sizes**2 * (stiffness + subspace.hamiltonian.onsite.rate) > target]
    turn = np.zeros((subspace.rank, fixed + len(kept)))
    turn[:fixed, :fixed] = np.eye(fixed)
    turn[fixed:, fixed:] = kept.T
    return subspace.hamiltonian.space.comm.bcast(turn)
