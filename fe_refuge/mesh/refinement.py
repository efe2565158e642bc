"""Bisection of chosen cells, with everything that they carry."""

import numpy as np

from fe_refuge.mesh import simplex
from fe_refuge.mesh.domain import Domain, Lineage, evaluate, numbered, spread
from fe_refuge.mesh.periodic import keys_on_seams
from fe_refuge.mesh.versions import Mesh, geometry_nodes, split_edges
from fe_refuge.refuge.edges import CLOSED
from fe_refuge.refuge.geometry import EDGES
from fe_refuge.support.arrays import Flags, Floats, Ints
from fe_refuge.support.parallel import ownership, total
from fe_refuge.support.time_limit import check_time


def refine(domain: Domain, marked: Flags) -> Domain:
    """Halve every edge of the `marked` cells, and deal the cells out anew."""
    check_time(domain.comm)
    finer, parents = _split(domain, marked)
    cells, points = numbered(finer)
    corners = finer.geometry.x[:, : points.shape[1]][geometry_nodes(finer)]
    # Ordered by place, a cell's corners (and so its quadrature) are the same on any ranks.
    order = np.lexsort(corners.transpose(2, 0, 1))
    cells = np.take_along_axis(cells, order, axis=1)
    inside = _barycentric(np.take_along_axis(corners, order[..., None], 1), domain.corners[parents])
    data = {name: _restrict(values[parents], inside) for name, values in domain.data.items()}
    first = ownership(domain.comm, len(domain.edges))[domain.comm.rank]
    lineage = Lineage(domain, parents + first, inside)
    edges = _inherit_edges(domain.edges[parents], inside)
    return spread(domain.comm, cells, points, edges, data, domain.grid, lineage)


def _barycentric(corners: Floats, parents: Floats) -> Floats:
    """Children's corners in their parents. Each is a corner or the middle of an edge."""
    options = simplex.nodes(corners.shape[1] - 1, 2)
    places = options @ (parents - parents[:, :1])
    relative = corners - parents[:, :1]
    misses = [np.square(relative - places[:, [i]]).sum(axis=2) for i in range(len(options))]
    return np.round(2 * options[np.argmin(misses, axis=0)]) / 2


def _restrict(polynomials: Floats, inside: Floats) -> Floats:
    d = inside.shape[1] - 1
    degree = simplex.degree_of(d, polynomials.shape[1])
    return evaluate(polynomials, simplex.nodes(d, degree) @ inside) if degree else polynomials


def _inherit_edges(edges: Floats, inside: Floats) -> Floats:
    """A child's facet lies in the parent's facet j if its corners' j-th coordinates vanish."""
    in_facet = inside.sum(axis=1, keepdims=True) - inside == 0
    return np.where(in_facet, edges[:, None, :], CLOSED).min(axis=2)


def _split(domain: Domain, marked: Flags) -> tuple[Mesh, Ints]:
    """The finer skeleton and each cell's parent, with opposite periodic faces cut alike."""
    d, grid, topology = domain.dimension, domain.grid, domain.skeleton.topology
    topology.create_entities(1)
    topology.create_connectivity(d, 1)
    cell_edges = topology.connectivity(d, 1).array.reshape(-1, len(EDGES[d]))
    chosen = np.unique(cell_edges[marked])
    if grid is None or not any(grid.shape.periodic):
        return split_edges(domain.skeleton, chosen)
    middles = simplex.nodes(d, 2)[d + 1 :] @ domain.corners
    on_seam, keys = keys_on_seams(grid, middles.reshape(-1, d))
    seam_edges = cell_edges.ravel()[on_seam]
    while True:
        finer, parents = split_edges(domain.skeleton, chosen)
        _, made = keys_on_seams(grid, finer.geometry.x[:, :d])
        twins = seam_edges[np.isin(keys, np.concatenate(domain.comm.allgather(made)))]
        if not total(domain.comm, len(np.setdiff1d(twins, chosen))):
            return finer, parents
        chosen = np.union1d(chosen, twins)
