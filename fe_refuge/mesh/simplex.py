"""The reference simplex. A point in it is given by its barycentric coordinates."""

import math
from functools import cache
from typing import Any

import basix
import numpy as np

from fe_refuge.support.arrays import Floats

CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}


@cache
def element(dimension: int, degree: int, variant: Any = basix.LagrangeVariant.gll_warped) -> Any:
    """Basix's Lagrange element."""
    cell = basix.CellType[CELL_NAMES[dimension]]
    return basix.create_element(basix.ElementFamily.P, cell, degree, variant)


def _barycentric(points: Floats) -> Floats:
    return np.column_stack([1 - points.sum(axis=1), points])


def nodes(dimension: int, degree: int) -> Floats:
    """The nodes of the Lagrange element, corners first."""
    return _barycentric(element(dimension, degree).points)


def degree_of(dimension: int, node_count: int) -> int:
    """The degree of the Lagrange element with so many nodes."""
    return next(k for k in range(node_count) if math.comb(dimension + k, k) == node_count)


def basis(degree: int, points: Floats) -> Floats:
    """The basis functions at `points`, along a new last axis."""
    if degree == 0:
        return np.ones((*points.shape[:-1], 1))
    if degree == 1:
        return points
    flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1])[:, 1:])
    table = element(flat.shape[1], degree).tabulate(0, flat)[0, :, :, 0]
    return table.reshape(*points.shape[:-1], table.shape[1])


def gradients(degree: int, points: Floats) -> Floats:
    """The basis functions' derivatives, as (points, reference axes, functions)."""
    flat = np.ascontiguousarray(points[:, 1:])
    return element(flat.shape[1], degree).tabulate(1, flat)[1:, :, :, 0].transpose(1, 0, 2)


@cache
def quadrature(dimension: int, degree: int) -> tuple[Floats, Floats]:
    """Points and positive weights that integrate polynomials of `degree`."""
    kind = basix.QuadratureType["gauss_jacobi" if dimension == 1 else "xiao_gimbutas"]
    points, weights = basix.make_quadrature(basix.CellType[CELL_NAMES[dimension]], degree, kind)
    return _barycentric(points), weights


def reaction_rule(dimension: int, degree: int) -> tuple[Floats, Floats]:
    """The quadrature of the reactions, for elements of `degree`."""
    return quadrature(dimension, 2 * degree + 2 * (dimension == 1))


def on_facets(dimension: int, degree: int) -> np.ndarray:
    """Which nodes lie on the facet opposite each corner, as (corners, nodes)."""
    return np.abs(nodes(dimension, degree).T) < 1e-12
