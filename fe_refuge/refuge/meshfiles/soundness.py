"""Refusal of cells that are flat, folded, or curved in a way that does not fit."""

import numpy as np

from fe_refuge.refuge.geometry import EDGES, dot, facet_corners, norm, rounding, spans, wedge
from fe_refuge.refuge.meshfiles.limits import GAP
from fe_refuge.refuge.meshfiles.simplices import Simplices
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.errors import InputError
from fe_refuge.support.indices import distinct_sets

_FLAT = 1e-10
_MEASURES = {1: "length", 2: "area", 3: "volume"}


def orientations(mesh: Simplices) -> Floats:
    """The unit exterior product of each cell's edges. Refuses cells that have none."""
    corners = mesh.points[mesh.cells]
    edges = spans(corners)
    products = wedge(edges)
    measures, sizes = norm(products), norm(edges).max(axis=1)
    least_height = np.maximum(_FLAT * sizes, rounding(corners))
    thin = np.flatnonzero(measures <= least_height * (2 * sizes) ** (mesh.dimension - 1))
    if mesh.dimension > 1:
        bases = norm(wedge(spans(corners[thin][:, facet_corners(mesh.dimension)])))
        thin = thin[measures[thin] <= least_height[thin] * bases.max(axis=1)]
    if thin.size:
        raise InputError(
            f"{mesh.name(thin[0])} is degenerate: it has zero {_MEASURES[mesh.dimension]}, or a "
            "part of it has. Mesh that place again; to delete the element may leave a crack."
        )
    return products / measures[:, None]


def refuse_folds(mesh: Simplices, shared: Ints, orientation: Floats) -> None:
    """Two cells must lie on opposite sides of the facet that they share."""
    cells, opposite = np.divmod(shared, mesh.dimension + 1)
    parity = 1 - 2 * (opposite.sum(axis=1) % 2)
    folded = cells[parity * dot(orientation[cells[:, 0]], orientation[cells[:, 1]]) > 1 - GAP**2]
    if len(folded):
        own, other = mesh.labels[folded[0]]
        over = "itself" if own == other else f"element {other}"
        raise InputError(
            f"{mesh.name(folded[0, 0])} is folded over {over}, so that place would count twice. "
            "Check the order and the positions of its nodes, or mesh that place again."
        )


def fitted_midpoints(mesh: Simplices, midpoints: Floats, orientation: Floats) -> Floats:
    """The midpoints, made exactly alike along shared edges, if they bend no cell over."""
    ends = mesh.cells[:, np.array(EDGES[mesh.dimension])].reshape(-1, 2)
    first, inverse = distinct_sets(ends)
    fitted = midpoints.reshape(len(ends), -1)[first[inverse]].reshape(midpoints.shape)
    sizes = norm(mesh.points[ends[:, 0]] - mesh.points[ends[:, 1]]).reshape(len(fitted), -1)
    apart = np.flatnonzero((norm(fitted - midpoints) > GAP * sizes).any(axis=1))
    if apart.size:
        raise InputError(
            f"{mesh.name(apart[0])} and its neighbour bend their common edge differently. "
            "Give all cells the same order, and let neighbours share their mid-edge nodes."
        )
    inverted = np.flatnonzero(_least_jacobians(mesh, fitted, orientation) < -GAP)
    if inverted.size:
        raise InputError(
            f"{mesh.name(inverted[0])} is curved so much that it folds over itself. Refine the "
            "mesh there, untangle it (gmsh -optimize_ho), or export cells of order 1."
        )
    return fitted


def _least_jacobians(mesh: Simplices, midpoints: Floats, orientation: Floats) -> Floats:
    """The least Jacobian at the nodes of each cell, over that of the straight cell.

    With barycentric coordinates l, the map is the straight one plus 4 l_a l_b bulge_ab.
    """
    corners = mesh.points[mesh.cells]
    first, second = np.array(EDGES[mesh.dimension]).T
    bulges = (midpoints - corners[:, first]) - (corners[:, second] - corners[:, first]) / 2
    straight, unit = spans(corners), np.eye(mesh.dimension + 1)
    least = np.full(len(corners), np.inf)
    for node in np.vstack([unit, (unit[first] + unit[second]) / 2]):
        slopes = 4 * (unit[:, first] * node[second] + unit[:, second] * node[first])
        tangents = straight + spans(slopes) @ bulges
        least = np.minimum(least, dot(wedge(tangents), orientation))
    return least / norm(wedge(straight))
