"""Derivatives of the action. It is stationary, so dS/dθ = −∫ ∂H/∂θ dt, with no further solve."""

import numpy as np

from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.hamiltonian.subspace import chunks
from fe_refuge.instanton.routes.route import Route
from fe_refuge.support.arrays import Floats
from fe_refuge.support.parallel import total


def overlap(route: Route) -> tuple[Floats, Floats]:
    """Fields e and signs with Σ ± e(x) e(y) = ∫ Q(x) P(y) dt, made symmetric."""
    fields, signs = [], []
    for weight, path in route.weighted_paths():
        own_fields, own_signs = path.overlap()
        fields.append(own_fields * np.sqrt(abs(weight)))
        signs.append(own_signs * np.sign(weight))
    return np.hstack(fields), np.concatenate(signs)


def onsite_derivatives(H: Hamiltonian, route: Route) -> dict[str, float]:
    """By each parameter and by `rate`. For one that varies in space, by a factor on all of it."""
    space, kinetics = H.space, H.kinetics
    names = list(kinetics.parameters)
    sums = np.zeros(len(names) + 1)
    for weight, path in route.weighted_paths():
        values, (q, p), times = (
            space.values(path.basis),
            path.curve.rows,
            path.curve.grid.weights.ravel(),
        )
        for rows, local in chunks(kinetics, len(values), len(q)):
            at = (values[rows] @ q.T, values[rows] @ p.T)
            terms = [local.by_parameter(name, *at) @ times for name in names] + [
                local("h", *at)[0] @ times
            ]
            factors = [v if np.ndim(v) else 1.0 for v in local.parameters.values()]
            factors.append(1.0 if np.ndim(local.rate) else 1 / local.rate)
            sums -= [
                weight * space.weights[rows] @ (t * f) for t, f in zip(terms, factors, strict=True)
            ]
    return dict(zip([*names, "rate"], total(space.comm, sums).tolist(), strict=True))
