"""From what a file holds to a sound mesh of simplices."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fe_refuge.refuge.geometry import position, spans
from fe_refuge.refuge.meshfiles import limits, soundness, tagging, tidying
from fe_refuge.refuge.meshfiles.contents import Block, Contents, cell_count, combine
from fe_refuge.refuge.meshfiles.joining import join_nodes
from fe_refuge.refuge.meshfiles.overlaps import refuse_overlaps
from fe_refuge.refuge.meshfiles.simplices import Simplices, pair_facets, separate_vertices
from fe_refuge.refuge.meshfiles.splitting import Split, split_blocks
from fe_refuge.refuge.triangulation import Triangulation
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.errors import InputError
from fe_refuge.support.indices import components


def assemble(contents: Contents) -> Triangulation:
    """Mend what can be mended, and refuse the rest."""
    contents = combine([contents])
    points = tidying.finite_points(contents)
    stored, facet_blocks = _cells_and_facets(contents)
    blocks = tidying.linear_if_straight(points, stored)
    vertices, vertex_of = join_nodes(points, blocks)
    blocks = [tidying.without_doubles(block, vertex_of) for block in blocks]
    warnings = [*contents.warnings, *_tidied(contents, stored, blocks, vertex_of)]

    splits, count = split_blocks([*blocks, *facet_blocks], vertices, vertex_of)
    splits, facet_splits = splits[: len(blocks)], splits[len(blocks) :]
    vertices = _with_centres(vertices, count, splits, points)
    used = points[tidying.used_nodes(len(points), blocks)]
    axes = tidying.kept_axes(used, blocks[0].shape.dimension)
    mesh = Simplices(
        vertices[:, :axes],
        np.concatenate([split.vertices for split in splits]),
        np.concatenate([split.block.labels[split.parents] for split in splits]),
    )
    limits.check_size(len(mesh.cells), limits.CELLS, "simplices")
    separated, edge, midpoints = _checked(mesh, splits, points[:, :axes])
    warnings += [*_rejoined(separated, splits), *_doubts(separated, edge)]

    node_sets = {tag: vertex_of[nodes] for tag, nodes in contents.node_sets.items()}
    boundaries = tuple(
        replace(group, members=separated.cells.ravel()[mesh.corners_of(group.members)])
        for group in tagging.boundaries(mesh, facet_splits, node_sets, edge, warnings.append)
    )
    fields = tagging.fields(contents, splits, warnings.append)
    return Triangulation(
        points=separated.points,
        cells=separated.cells,
        midpoints=midpoints,
        boundaries=boundaries,
        regions=tagging.regions(splits),
        fields=fields,
        warnings=tuple(warnings),
        source_cells=cell_count(blocks) if any(block.shape.faces for block in blocks) else None,
        dropped=used[0, axes:].copy(),
    )


def _cells_and_facets(contents: Contents) -> tuple[list[Block], list[Block]]:
    dimension = max((block.shape.dimension for block in contents.blocks), default=0)
    if dimension == 0:
        raise InputError(
            "it holds no lines, surface cells or volume cells. If it is not cut off, export the "
            "mesh again with its cells."
        )
    cells = [block for block in contents.blocks if block.shape.dimension == dimension]
    limits.check_size(cell_count(cells), limits.CELLS, "cells")
    return cells, [block for block in contents.blocks if block.shape.dimension == dimension - 1]


def _with_centres(vertices: Floats, count: int, splits: Sequence[Split], points: Floats) -> Floats:
    result = np.vstack([vertices, np.tile(vertices[0], (count - len(vertices), 1))])
    for split in splits:
        added = split.vertices >= len(vertices)
        if added.any():
            result[split.vertices[added]] = split.at_corners(points)[added]
    return result


def _checked(
    mesh: Simplices, splits: Sequence[Split], nodes: Floats
) -> tuple[Simplices, Ints, Floats | None]:
    """The mesh with its final vertices, the facets on its edge, and its midpoints."""
    orientation = soundness.orientations(mesh)
    shared, edge = pair_facets(mesh)
    soundness.refuse_folds(mesh, shared, orientation)
    cells = separate_vertices(mesh, shared)
    origins = np.empty(cells.max() + 1, dtype=np.int64)
    origins[cells] = mesh.cells
    separated = Simplices(mesh.points[origins], cells, mesh.labels)
    refuse_overlaps(separated, edge)
    if not any(split.block.shape.between for split in splits):
        return separated, edge, None
    midpoints = np.concatenate([split.midpoints(nodes, mesh.points) for split in splits])
    return separated, edge, soundness.fitted_midpoints(separated, midpoints, orientation)


def _tidied(
    contents: Contents, stored: Sequence[Block], blocks: Sequence[Block], vertex_of: Ints
) -> Iterator[str]:
    if unused := (~tidying.used_nodes(len(vertex_of), contents.blocks)).sum():
        yield f"Left out {unused} node(s) that belong to no element."
    if (doubles := cell_count(stored) - cell_count(blocks) - contents.repeats) > 0:
        yield f"Found {doubles} further copies of cells stored twice or more; each counts once."
    if collapsed := list(tidying.collapsed_labels(blocks, vertex_of)):
        yield (
            f"Read {len(collapsed)} element(s) that repeat a corner as the simpler shapes that "
            f"they form; the first is element {collapsed[0]}."
        )


def _rejoined(separated: Simplices, splits: Sequence[Split]) -> Iterator[str]:
    """Sentences on the vertices that stand for several nodes, and the reverse."""
    nodes = np.concatenate([split.nodes() for split in splits])
    one_node = np.empty(len(separated.points), dtype=np.int64)
    one_node[separated.cells] = nodes
    seam = np.unique(separated.cells[one_node[separated.cells] != nodes])
    if seam.size:
        yield (
            f"Joined duplicated nodes at {seam.size} place(s), such as "
            f"{position(separated.points[seam[0]])}: the seam would have acted as a wall."
        )
    pinched = np.flatnonzero(np.bincount(one_node + 1)[one_node + 1] > 1)
    pinched = pinched[one_node[pinched] >= 0]
    if pinched.size:
        yield (
            "Separated cells that touch without sharing a side, such as at "
            f"{position(separated.points[pinched[0]])}: nothing passes through such a contact."
        )


def _doubts(mesh: Simplices, edge: Ints) -> Iterator[str]:
    """Sentences on a sound mesh that is probably not the refuge that was meant."""
    if mesh.dimension == 1 and np.linalg.matrix_rank(spans(mesh.points), rtol=1e-4) > 1:
        yield (
            "The file holds only lines, so the refuge is a curve and not the area inside it. "
            "If the area is meant, export its cells too (in gmsh: add a Physical Surface)."
        )
    if mesh.points.shape[1] < 3:
        return
    if mesh.dimension == 2 and _has_closed_part(mesh, edge):
        yield (
            "The file holds a closed surface, so the refuge is that skin, with no edge, and not "
            "the solid inside it. If the solid is meant, fill it with tetrahedra (in gmsh: merge "
            "the file, add a Surface Loop and a Volume, and mesh with gmsh -3)."
        )
    elif _is_in_degrees(mesh):
        yield (
            "If x and y are degrees of longitude and latitude and z is a depth or a height, this "
            "mesh is read as a cliff. Project x and y (with pyproj, say to UTM), and give z in the "
            "same unit, or set it to 0 and keep it as a field."
        )


def _has_closed_part(mesh: Simplices, edge: Ints) -> bool:
    parts = components(len(mesh.points), mesh.cells[:, :-1].ravel(), mesh.cells[:, 1:].ravel())
    return not np.isin(parts, parts[mesh.cells[mesh.owners(edge), 0]]).all()


def _is_in_degrees(mesh: Simplices) -> bool:
    """Whether x and y fit on the globe, and the cells are steeper than land or a sea bed is."""
    low, high = mesh.points[:, :2].min(axis=0), mesh.points[:, :2].max(axis=0)
    # Shapes are drawn at the origin, which on the globe only the map of an ocean would cover.
    is_drawn = (low <= 0).all() and (high >= 0).all() and (high - low).max() < 90
    if is_drawn or (low < (-180, -90)).any() or (high > (360, 90)).any():
        return False
    extents = np.ptp(mesh.points[mesh.cells], axis=1).sum(axis=0)
    # A well-shaped tetrahedron is as tall as it is wide.
    return bool(extents[2] > (3 if mesh.dimension == 3 else 0.5) * extents[:2].max())
