"""Refusal of hidden walls and overlaps.

Just outside a facet on the edge of a sound mesh there is no cell. At a hanging node, along a
seam whose sides do not match, and where parts overlap, there is one. So a low tent of line
segments is pitched on each such facet, and must meet no cell.
"""

from dataclasses import replace
from functools import reduce
from itertools import combinations

import numpy as np

from fe_refuge.refuge.geometry import dot, norm, spans, wedge
from fe_refuge.refuge.meshfiles.boxes import meeting_boxes
from fe_refuge.refuge.meshfiles.limits import GAP
from fe_refuge.refuge.meshfiles.simplices import Simplices
from fe_refuge.support.arrays import Flags, Floats, Ints
from fe_refuge.support.errors import InputError

# Tents stop short of the facet's corners, where the neighbours rightly touch it.
_MARGIN = 0.01


def refuse_overlaps(mesh: Simplices, edge: Ints) -> None:
    """`edge` holds the facets that have one cell."""
    if not edge.size:
        return
    flat = replace(mesh, points=_own_axes(mesh.points, mesh.dimension))
    embedded = flat.points.shape[1] > mesh.dimension
    tents = _tents(flat, edge, embedded)
    corners = [flat.points[column] for column in mesh.cells.T]
    low, high = reduce(np.minimum, corners), reduce(np.maximum, corners)
    slack = GAP * norm(high - low)[:, None] if embedded else 0
    owners = mesh.owners(edge)
    for facets, cells in meeting_boxes(low - slack, high + slack, tents.min(1), tents.max(1)):
        others = np.flatnonzero(owners[facets] != cells)
        test = _touches if embedded else _crosses
        hits = others[test(tents[facets[others]], flat.points[mesh.cells[cells[others]]])]
        if hits.size:
            raise InputError(
                f"{mesh.name(owners[facets[hits[0]]])} overlaps element "
                f"{mesh.labels[cells[hits[0]]]}, or lies against it without sharing its nodes "
                "(a hanging node, or a seam whose sides do not match). That would count a place "
                "twice or act as a hidden wall. Mesh the parts as one (in gmsh: Coherence or "
                "BooleanFragments)."
            )


def _own_axes(points: Floats, dimension: int) -> Floats:
    """The points about their centre, in `dimension` coordinates if a tilted plane holds them."""
    points = points - points.mean(axis=0)
    if points.shape[1] == dimension:
        return points
    turned = points @ np.linalg.eigh(points.T @ points)[1][:, ::-1]
    extent = np.ptp(turned, axis=0)
    return (
        turned[:, :dimension] if extent[dimension:].max() < 1e-6 * extent[dimension - 1] else points
    )


def _tents(mesh: Simplices, edge: Ints, embedded: bool) -> Floats:
    """(facets, k, g): the top and the pegs. A curved surface has no outside, so just the centre."""
    base = mesh.points[mesh.cells.ravel()[mesh.corners_of(edge)]]
    centre = base.mean(axis=1, keepdims=True)
    if embedded:
        return centre
    cells, opposite = np.divmod(edge, mesh.dimension + 1)
    inward = _gradients(mesh.points[mesh.cells[cells]])[np.arange(len(edge)), opposite]
    height = 1 / norm(inward)
    width = norm(spans(base)).min(axis=1, initial=np.inf)
    top = centre - (GAP * np.minimum(height, width) * height)[:, None, None] * inward[:, None]
    return np.concatenate([top, base + _MARGIN * (top - base)], axis=1)


def _gradients(corners: Floats) -> Floats:
    """(n, d + 1, g): the gradients of the barycentric coordinates, along the cell."""
    edges = spans(corners)
    square = edges.shape[1] == edges.shape[2]
    rest = (np.linalg.inv(edges) if square else np.linalg.pinv(edges)).swapaxes(1, 2)
    return np.concatenate([-rest.sum(axis=1, keepdims=True), rest], axis=1)


def _barycentric(points: Floats, corners: Floats) -> Floats:
    coordinates = (points - corners[:, :1]) @ _gradients(corners).swapaxes(1, 2)
    coordinates[..., 0] += 1
    return coordinates


def _crosses(tents: Floats, corners: Floats) -> Flags:
    """Whether a segment between two points of each tent passes through its cell."""
    coordinates = _barycentric(tents, corners)
    outside = reduce(np.logical_and, (coordinates < 0).swapaxes(0, 1))
    near = np.flatnonzero(~outside.any(axis=1))
    result = np.zeros(len(tents), dtype=bool)
    for start, end in combinations(coordinates[near].swapaxes(0, 1), 2):
        crossing = start / np.where(start == end, 1, start - end)
        enters = np.where(start < 0, np.where(end < 0, np.inf, crossing), 0).max(axis=1)
        leaves = np.where(end < 0, crossing, 1).min(axis=1)
        result[near] |= enters <= leaves
    return result


def _touches(centres: Floats, corners: Floats) -> Flags:
    """Whether each point lies on its cell, which has fewer dimensions than the space."""
    coordinates, edges = _barycentric(centres, corners), spans(corners)
    off = (centres - corners[:, :1] - coordinates[..., 1:] @ edges)[:, 0]
    height = norm(wedge(edges)) / norm(edges).max(axis=1) ** (edges.shape[1] - 1)
    return (coordinates[:, 0].min(axis=1) > -GAP) & (dot(off, off) < (GAP * height) ** 2)
