"""Measures of simplices, and equal rows of indices, for many at once."""

from itertools import combinations

import numpy as np

from fe_refuge.support.arrays import Flags, Floats, Ints


def lengths(vectors: Floats) -> Floats:
    return np.sqrt(dot(vectors, vectors))


def dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("...i,...i->...", first, second)


def spans(corners: Floats) -> Floats:
    """The edges from the first corner of each simplex (..., corners, g) to the others."""
    return corners[..., 1:, :] - corners[..., :1, :]


def wedge(edges: Floats) -> Floats:
    """The exterior product of edges (..., d, g): its length is d! times the simplex's measure."""
    first, last = edges[..., 0, :], edges[..., -1, :]
    match edges.shape[-2:]:
        case (1, _):
            return first
        case (2, 2):
            return first[..., :1] * last[..., 1:] - first[..., 1:] * last[..., :1]
        case (2, 3):
            return np.cross(first, last)
        case _:
            return dot(np.cross(first, edges[..., 1, :]), last)[..., None]


def facet_corners(dimension: int) -> Ints:
    """Row k holds the corners of the facet opposite corner k."""
    return np.array(list(combinations(range(dimension + 1), dimension))[::-1])


def rounding(corners: Floats) -> Floats:
    """The distance that double precision cannot resolve at each set of points (n, k, g)."""
    return 4 * np.spacing(np.abs(corners[:, 0]).max(axis=1))


def row_keys(rows: Ints) -> Ints:
    """An integer for each row of indices, equal just where the rows are."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def distinct_sets(rows: Ints) -> tuple[Ints, Ints]:
    """The first row with each set of indices, and for each row its place among those."""
    _, first, inverse = np.unique(row_keys(np.sort(rows)), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[inverse]


def has_repeats(rows: Ints) -> Flags:
    return (np.diff(np.sort(rows)) == 0).any(axis=-1)


def components(count: int, first: Ints, second: Ints) -> Ints:
    """A label for each of `count` items, shared by those that the pairs link."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def position(point: Floats) -> str:
    return f"({', '.join(f'{each:.9g}' for each in point)})"
