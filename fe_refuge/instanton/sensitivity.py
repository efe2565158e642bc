"""Derivatives of the action. It is stationary, so dS/dθ = −∫ ∂H/∂θ dt, with no further solve."""

from collections import Counter

import numpy as np

from fe_refuge.hamiltonian.basis import Basis
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.hamiltonian.subspace import Subspace
from fe_refuge.instanton.routes.route import Route
from fe_refuge.support.arrays import Floats


def action_derivatives(H: Hamiltonian, route: Route) -> dict[str, float]:
    """dS/dθ for every parameter of every term."""
    sums: Counter[str] = Counter()
    for weight, path in route.weighted_paths():
        spans = -weight * path.curve.grid.weights.ravel()
        subspace = Subspace(H, Basis.of(H.space, path.basis))
        sums.update(subspace.by_parameters(*path.curve.rows, spans))
    return dict(sums)


def overlap(route: Route) -> tuple[Floats, Floats]:
    """Fields e and signs with Σ ± e(x) e(y) = ∫ Q(x) P(y) dt, made symmetric."""
    fields, signs = [], []
    for weight, path in route.weighted_paths():
        own_fields, own_signs = path.overlap()
        fields.append(own_fields * np.sqrt(abs(weight)))
        signs.append(own_signs * np.sign(weight))
    return np.hstack(fields), np.concatenate(signs)
