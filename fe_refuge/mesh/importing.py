"""Domains from grids, from meshes read by one rank, and from users' own DOLFINx meshes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import basix
import dolfinx
import numpy as np

from fe_refuge.case.refuge import Refuge
from fe_refuge.case.species import Habitat
from fe_refuge.case.table import KeyedError
from fe_refuge.mesh import simplex
from fe_refuge.mesh.components import components
from fe_refuge.mesh.domain import PART, POSITION, TAG, Domain, numbered, spread
from fe_refuge.mesh.versions import geometry_element, geometry_nodes
from fe_refuge.refuge.edges import ABSORBING
from fe_refuge.refuge.files import scaled
from fe_refuge.refuge.shapes import Grid
from fe_refuge.refuge.tags import attached_values, edge_lengths, facets_of
from fe_refuge.refuge.triangulation import Group, Triangulation
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.parallel import Comm, Exchange, even_share, together


@dataclass(frozen=True)
class Carried:
    """What the cells must carry with them, besides their edge conditions."""

    habitats: Mapping[str, Habitat]
    tags: bool = False


def from_grid(comm: Comm, grid: Grid) -> Domain:
    """Every rank makes only its own share of the cells."""
    cells = grid.cells(even_share(comm, math.prod(grid.counts)))
    points = grid.points(even_share(comm, math.prod(count + 1 for count in grid.counts)))
    return spread(comm, cells, points, grid.edges(cells), grid=grid)


def from_triangulation(
    comm: Comm, make: Callable[[], Triangulation], refuge: Refuge, carried: Carried
) -> Domain:
    """Rank 0 calls `make`, and deals the cells out."""
    arrays: dict[str, np.ndarray] = {}
    with together(comm):
        if comm.rank == 0:
            arrays = _arrays(make(), refuge, carried)
    empty = comm.bcast({name: values[:0] for name, values in arrays.items()})
    return _with_parts(comm, **(arrays or empty))


def _arrays(mesh: Triangulation, refuge: Refuge, carried: Carried) -> dict[str, np.ndarray]:
    facets, groups = facets_of(mesh)
    edges = edge_lengths(refuge, np.bincount(facets.ravel())[facets] == 1, groups)
    data = attached_values(carried.habitats, len(mesh.cells), mesh.regions, mesh.fields)
    if mesh.midpoints is not None:
        data[POSITION] = np.concatenate([mesh.points[mesh.cells], mesh.midpoints], axis=1)
    if carried.tags:
        for kind, tagged, size in (
            ("boundary", groups, facets.size),
            ("region", mesh.regions, len(facets)),
        ):
            for group in tagged:
                members = np.bincount(group.members, minlength=size).astype(float)
                data[f"{TAG}{kind} {group.label}"] = members.reshape(len(facets), 1, -1)
        data |= {f"{TAG}field {name}": values[..., None] for name, values in mesh.fields.items()}
    return {"cells": mesh.cells, "points": mesh.points, "edges": edges, "facets": facets} | data


def _with_parts(
    comm: Comm, cells: Ints, points: Floats, edges: Floats, facets: Ints, **data: Floats
) -> Domain:
    """Individuals cross every facet that does not absorb them."""
    labels = components(comm, np.where(edges == ABSORBING, -1, facets))
    return spread(comm, cells, points, edges, data | {PART: labels[:, None, None].astype(float)})


def from_dolfinx(comm: Comm, refuge: Refuge, carried: Carried) -> Domain:
    """A user's mesh stays distributed, unless its cells must be split into simplices."""
    mesh = refuge.mesh
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise KeyedError("this must be a dolfinx.mesh.Mesh. For a path, use 'file'.", "refuge.mesh")
    topology, d = mesh.topology, mesh.topology.dim
    _check_tags(refuge.facet_tags, mesh, d - 1, "refuge.facet_tags")
    _check_tags(refuge.cell_tags, mesh, d, "refuge.cell_tags")
    if topology.cell_name() != simplex.CELL_NAMES.get(d):
        return _from_boxes(comm, refuge, carried)

    cells, points = numbered(mesh)
    topology.create_entities(d - 1)
    topology.create_connectivity(d, d - 1)
    facets = topology.connectivity(d, d - 1).array.reshape(-1, d + 1)[: len(cells)]
    facets = np.ascontiguousarray(facets[:, ::-1] if d == 1 else facets)  # as Basix numbers them
    index_map = topology.index_map(d - 1)
    numbers = index_map.local_to_global(facets.ravel())
    owners, sharing = Exchange(comm, index_map.size_local, numbers), np.zeros(index_map.size_local)
    owners.add_back(np.ones(len(numbers)), sharing)
    exterior = (owners.fetch(sharing) == 1).reshape(facets.shape)
    boundaries = _groups(comm, refuge.facet_tags, facets.ravel())
    regions = _groups(comm, refuge.cell_tags, np.arange(len(cells)))
    with together(comm):
        edges = edge_lengths(refuge, exterior, boundaries)
        data = attached_values(carried.habitats, len(cells), regions, {})
    if (element := geometry_element(mesh)).degree > 1:
        own = simplex.element(d, element.degree, basix.LagrangeVariant(element.variant))
        table = own.tabulate(0, simplex.nodes(d, element.degree)[:, 1:].copy())[0, :, :, 0]
        nodes = mesh.geometry.x[:, : mesh.geometry.dim][geometry_nodes(mesh)[: len(cells)]]
        data[POSITION] = refuge.scale * (table @ nodes)
    numbers = numbers.reshape(facets.shape)
    return _with_parts(comm, cells, refuge.scale * points, edges, numbers, **data)


def _check_tags(tags: Any, mesh: Any, dimension: int, key: str) -> None:
    """Tags are indices, which would name other entities on another mesh or in another dimension."""
    if tags is None:
        return
    if not hasattr(tags, "topology") or not hasattr(tags, "indices"):
        raise KeyedError("this must be a dolfinx.mesh.MeshTags.", key)
    if tags.dim != dimension:
        raise KeyedError(
            f"these tags are on entities of dimension {tags.dim}, and must be on those of "
            f"dimension {dimension}. Check that the tags of cells and facets are not exchanged.",
            key,
        )
    own, tagged = (getattr(each, "_cpp_object", each) for each in (mesh.topology, tags.topology))
    if tagged is not own:
        raise KeyedError(
            "these tags belong to another mesh. Make them on the mesh that is given, or after "
            "refining carry them over with dolfinx.mesh.transfer_meshtag.",
            key,
        )


def _groups(comm: Comm, tags: Any, entities: Ints) -> list[Group]:
    """DOLFINx mesh tags, as positions in `entities`."""
    if tags is None:
        return []
    values = np.unique(np.concatenate(comm.allgather(np.unique(tags.values))))
    members = (np.isin(entities, tags.indices[tags.values == value]) for value in values)
    return [Group(None, int(v), np.flatnonzero(m)) for v, m in zip(values, members, strict=True)]


def _from_boxes(comm: Comm, refuge: Refuge, carried: Carried) -> Domain:
    """Rank 0 gathers quadrilaterals or hexahedra, and splits them as it would those of a file."""
    mesh, cell = refuge.mesh, refuge.mesh.topology.cell_name()
    tagged = refuge.facet_tags is not None or refuge.cell_tags is not None
    if cell not in ("quadrilateral", "hexahedron") or geometry_element(mesh).degree > 1 or tagged:
        raise KeyedError(
            f"a mesh of {cell} cells must be straight and untagged. Write it to an XDMF file with "
            "its tags and give that as 'file', or use triangles or tetrahedra.",
            "refuge.mesh",
        )
    cells, points = map(comm.gather, numbered(mesh))
    return from_triangulation(comm, lambda: _as_simplices(cells, points, refuge), refuge, carried)


def _as_simplices(cells: Any, points: Any, refuge: Refuge) -> Triangulation:
    from fe_refuge.refuge.meshfiles import shapes
    from fe_refuge.refuge.meshfiles.assembly import assemble
    from fe_refuge.refuge.meshfiles.contents import Block, Contents, in_space

    nodes = np.vstack(cells)
    around = [0, 1, 3, 2, 4, 5, 7, 6][: nodes.shape[1]]
    shape = shapes.QUAD if len(around) == 4 else shapes.HEXA
    block = Block(shape, nodes[:, around], np.arange(len(nodes)))
    return scaled(assemble(Contents(in_space(np.vstack(points)), (block,))), refuge.scale)
