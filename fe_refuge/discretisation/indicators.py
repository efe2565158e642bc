"""Where a mesh is too coarse."""

import numpy as np

from fe_refuge.discretisation import simplex
from fe_refuge.discretisation.domain import Domain
from fe_refuge.discretisation.elements import Coefficient, Elements
from fe_refuge.support.arrays import Flags, Floats
from fe_refuge.support.parallel import Comm, largest, total

_CHUNK = 2048


def surplus_energy(
    elements: Elements, fields: Floats, signs: Floats, diffusion: Coefficient, rate: float
) -> Floats:
    """|Σ ± ∫ D |∇e|² + rate e²| over each cell, summed over the columns of `fields`.

    e is the part of a field that elements of one degree less cannot hold. The action is
    stationary, so its error is ∫∫ D ∇e_Q·∇e_P to leading order, which is a sum of this form.
    """
    domain, degree = elements.domain, elements.degree
    d = domain.dimension
    points, weights = simplex.quadrature(d, 2 * degree)
    lower = simplex.basis(degree - 1, simplex.nodes(d, degree))
    surplus = np.eye(len(lower)) - lower @ simplex.basis(degree, simplex.nodes(d, degree - 1))
    values = simplex.basis(degree, points) @ surplus
    slopes = simplex.gradients(degree, points) @ surplus
    # A cell's metric at its centre is close enough for choosing cells.
    centre = np.full((1, d + 1), 1 / (d + 1))
    tangents = domain.tangents(2 if domain.curved else 1, centre)[:, 0]
    metric = np.linalg.inv(tangents @ tangents.swapaxes(1, 2))
    metric *= np.reshape(diffusion(domain, centre), (-1, 1, 1))
    stiffness = np.einsum("q,qai,qbj->abij", weights, slopes, slopes).reshape(d * d, -1)
    mass = (values.T * weights @ values).ravel()

    polynomials = elements.on_cells(fields)
    energy = np.empty(len(polynomials))
    for start in range(0, len(energy), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        products = (polynomials[chunk] * signs @ polynomials[chunk].swapaxes(1, 2)).reshape(-1, len(mass))
        gradient = (products @ stiffness.T * metric[chunk].reshape(-1, d * d)).sum(axis=1)
        energy[chunk] = gradient + rate * products @ mass
    return np.abs(energy) * simplex.volume_factors(tangents)


def roughness(domain: Domain, coefficient: Coefficient) -> Floats:
    """How far two quadrature rules differ on the mean of a coefficient in each cell."""
    means = []
    for degree in (4, 7):
        points, weights = simplex.quadrature(domain.dimension, degree)
        values = np.asarray(coefficient(domain, points))
        means.append(values @ weights / weights.sum())
    return np.abs(means[0] - means[1]) / (largest(domain.comm, np.abs(values)) or 1.0)


def mark(comm: Comm, errors: Floats, share: float) -> Flags:
    """The fewest cells that hold `share` of the error, with near ties taken together."""
    peak = largest(comm, errors)
    if not peak > 0:
        return np.ones(len(errors), dtype=bool)
    bins = np.minimum(-3 * np.log2(np.maximum(errors / peak, 1e-300)), 199).astype(int)
    held = np.cumsum(total(comm, np.bincount(bins, errors, 200)))
    return bins <= np.searchsorted(held, share * held[-1])
