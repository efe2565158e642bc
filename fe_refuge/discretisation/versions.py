"""Every call that differs between DOLFINx 0.9, 0.10 and 0.11."""

from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl

from fe_refuge.discretisation.simplex import CELL_NAMES
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.parallel import Comm

type Mesh = Any

VERSION = tuple(int(each) for each in dolfinx.__version__.split(".")[:2])


def lagrange(dimension: int, degree: int, **options: Any) -> Any:
    variant = basix.LagrangeVariant.gll_warped
    return basix.ufl.element(
        "Lagrange", CELL_NAMES[dimension], degree, lagrange_variant=variant, **options
    )


def create_mesh(comm: Comm, cells: Ints, points: Floats, ranks: Ints | None) -> Mesh:
    """Straight simplices with no ghosts. Each goes to its entry of `ranks`, or stays put."""
    element = lagrange(cells.shape[1] - 1, 1, shape=(points.shape[1],))

    def partitioner(*_: Any) -> Any:
        return dolfinx.cpp.graph.AdjacencyList_int32(np.asarray(ranks, np.int32).reshape(-1, 1))

    mesh = dolfinx.cpp.mesh.create_mesh(
        comm,
        np.ascontiguousarray(cells, dtype=np.int64),
        dolfinx.fem.coordinate_element(element.basix_element)._cpp_object,
        np.ascontiguousarray(points, dtype=float),
        None if ranks is None else partitioner,
        *([2] if VERSION >= (0, 10) else []),
    )
    return dolfinx.mesh.Mesh(mesh, ufl.Mesh(element))


def with_geometry(mesh: Mesh, index_map: Any, nodes: Ints, points: Floats, degree: int) -> Mesh:
    """The cells of `mesh`, with the `nodes` of each lying at `points`."""
    element = lagrange(mesh.topology.dim, degree, shape=(points.shape[1],))
    geometry = dolfinx.cpp.mesh.Geometry_float64(
        index_map,
        np.ascontiguousarray(nodes, dtype=np.int32),
        dolfinx.fem.coordinate_element(element.basix_element)._cpp_object,
        np.ascontiguousarray(points),
        index_map.local_to_global(np.arange(len(points), dtype=np.int32)),
    )
    topology = getattr(mesh.topology, "_cpp_object", mesh.topology)
    placed = dolfinx.cpp.mesh.Mesh_float64(mesh.comm, topology, geometry)
    return dolfinx.mesh.Mesh(placed, ufl.Mesh(element))


def geometry_nodes(mesh: Mesh) -> Ints:
    """The geometry nodes of each cell."""
    return mesh.geometry.dofmaps[0] if VERSION >= (0, 11) else mesh.geometry.dofmap


def geometry_element(mesh: Mesh) -> Any:
    return mesh.geometry.cmaps[0] if VERSION >= (0, 11) else mesh.geometry.cmap


def split_edges(mesh: Mesh, edges: Ints) -> tuple[Mesh, Ints]:
    """Bisect `edges`, and those that conformity needs. Cells stay on their parents' ranks."""
    option = dolfinx.mesh.RefinementOption.parent_cell
    finer, parents, _ = dolfinx.mesh.refine(mesh, edges.astype(np.int32), None, option)
    # The parents are listed in the order in which the children were made.
    made = np.asarray(finer.topology.original_cell_index)
    first = finer.topology.index_map(mesh.topology.dim).local_range[0]
    return finer, np.asarray(parents)[made - first]
