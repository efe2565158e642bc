"""The edges, facets and measures of simplices, for many at once."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from fe_refuge.support.arrays import Floats, Ints

# The edges of a simplex of each dimension, in the order of Basix's quadratic nodes.
EDGES: Mapping[int, tuple[tuple[int, int], ...]] = {
    0: (),
    1: ((0, 1),),
    2: ((1, 2), (0, 2), (0, 1)),
    3: ((2, 3), (1, 3), (1, 2), (0, 3), (0, 2), (0, 1)),
}


def norm(vectors: Floats) -> Floats:
    return np.sqrt(dot(vectors, vectors))


def dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("...i,...i->...", first, second)


def spans(corners: Floats) -> Floats:
    """The edges from the first corner of each simplex (..., corners, g) to the others."""
    return corners[..., 1:, :] - corners[..., :1, :]


def wedge(edges: Floats) -> Floats:
    """The exterior product of edges (..., d, g): its length is d! times the simplex's measure."""
    d, g = edges.shape[-2:]
    if d == g:
        return determinants(edges)[..., None]
    return edges[..., 0, :] if d == 1 else np.cross(edges[..., 0, :], edges[..., 1, :])


def volume_factors(tangents: Floats) -> Floats:
    """√det(T Tᵀ) for tangent vectors T, given as (..., reference axes, coordinates)."""
    d, g = tangents.shape[-2:]
    if d != g:
        return np.sqrt(np.abs(determinants(tangents @ tangents.swapaxes(-1, -2))))
    return np.abs(determinants(tangents))


def determinants(m: Floats) -> Floats:
    """Of many small matrices, much faster than LAPACK gives them one by one."""
    if m.shape[-1] == 1:
        return m[..., 0, 0]
    if m.shape[-1] == 2:
        return m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]
    return sum(  # type: ignore[return-value]
        m[..., 0, i] * (m[..., 1, j] * m[..., 2, k] - m[..., 1, k] * m[..., 2, j])
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1))
    )


def facet_corners(dimension: int) -> Ints:
    """Row k holds the corners of the facet opposite corner k."""
    return np.array(list(combinations(range(dimension + 1), dimension))[::-1])


def rounding(corners: Floats) -> Floats:
    """The distance that double precision cannot resolve at each set of points (n, k, g)."""
    return 4 * np.spacing(np.abs(corners[:, 0]).max(axis=1))


def position(point: Floats) -> str:
    return f"({', '.join(f'{each:.9g}' for each in point)})"
