"""Cells of any shape, cut into simplices that fit together.

A flat quadrilateral face is cut from its lowest vertex, so the cells on both sides agree.
A warped one is cut into four round its centre, which keeps the volume under it exactly.
A solid is the cone over its faces from its lowest vertex or, failing that, from its centre.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fe_refuge.refuge.geometry import EDGES, dot, norm, spans, wedge
from fe_refuge.refuge.meshfiles.contents import Block
from fe_refuge.refuge.meshfiles.shapes import Indices, Shape
from fe_refuge.support.arrays import Flags, Floats, Ints
from fe_refuge.support.indices import distinct_sets, has_repeats

_WARP = 1e-7
_SLIVER = 1e-3


@dataclass(frozen=True)
class Split:
    """The simplices of a block.

    A cell's sites are its corners, the centres of its quadrilaterals, and its own centre.
    """

    block: Block
    parents: Ints
    """The element that each simplex is cut from, ascending."""
    sites: Ints
    """(simplices, d + 1) sites of the parent."""
    vertices: Ints
    """(simplices, d + 1), ascending in each row."""

    def nodes(self) -> Ints:
        """The file's node at each corner of each simplex, or -1 at a centre."""
        corners = self.block.shape.corners
        nodes = self.block.nodes[self.parents[:, None], np.minimum(self.sites, corners - 1)]
        return np.where(self.sites < corners, nodes, -1)

    def at_corners(self, values: Floats) -> Floats:
        """Nodal values (nodes, m) at the corners of the simplices: (simplices, d + 1, m)."""
        nodes = self.nodes()
        result = values[nodes]
        rows, columns = np.nonzero(nodes < 0)
        weights = self.block.shape.weights(_site_coordinates(self.block.shape))
        result[rows, columns] = self._blend(values, rows, weights, self.sites[rows, columns])
        return result

    def midpoints(self, points: Floats, vertices: Floats) -> Floats:
        """The middle of each edge of each simplex, following the cell where that is curved."""
        shape = self.block.shape
        edges = np.array(EDGES[shape.dimension])
        if not shape.between:
            return vertices[self.vertices[:, edges]].mean(axis=2)
        sites = _site_coordinates(shape)
        weights = shape.weights((sites[:, None] + sites) / 2).reshape(-1, shape.size)
        pairs = self.sites[:, edges[:, 0]] * len(sites) + self.sites[:, edges[:, 1]]
        rows = np.arange(len(pairs))
        return np.stack([self._blend(points, rows, weights, each) for each in pairs.T], axis=1)

    def _blend(self, values: Floats, rows: Ints, weights: Floats, chosen: Ints) -> Floats:
        # Differences from the first node keep their digits far from the origin.
        parents = self.parents[rows]
        first = values[self.block.nodes[parents, 0]]
        change = np.zeros_like(first)
        for nodes, weight in zip(self.block.nodes.T, weights.T, strict=True):
            used = np.flatnonzero((np.abs(weight) > 1e-9)[chosen])
            change[used] += weight[chosen[used], None] * (
                values[nodes[parents[used]]] - first[used]
            )
        return first + change


def split_blocks(
    blocks: Sequence[Block], vertices: Floats, vertex_of: Ints
) -> tuple[list[Split], int]:
    """The simplices of each block, and the number of vertices with the centres that they add."""
    solid = any(block.shape.dimension == 3 for block in blocks)
    corners = [vertex_of[block.nodes[:, : block.shape.corners]] for block in blocks]
    quads = [
        each[:, np.array(_quads(block.shape), dtype=int).ravel()].reshape(-1, 4)
        for block, each in zip(blocks, corners, strict=True)
    ]
    centres = _face_centres(np.concatenate(quads), vertices, solid)
    count = max(len(vertices), int(centres.max(initial=0)) + 1)
    splits = []
    shares = np.split(centres, np.cumsum([len(each) for each in quads]))
    for block, each, share in zip(blocks, corners, shares, strict=False):
        table = np.hstack([each, share.reshape(len(each), -1)])
        if block.shape.dimension == 3 and block.shape.faces:
            table = np.column_stack([table, count + np.arange(len(table))])
            count += len(table)
        splits.append(_split(block, table, vertices, solid))
    return splits, count


def _quads(shape: Shape) -> Indices:
    return tuple(face for face in shape.faces if len(face) == 4)


def _site_coordinates(shape: Shape) -> Floats:
    return shape.sites((*_quads(shape), tuple(range(shape.corners))))


def _face_centres(quads: Ints, vertices: Floats, solid: bool) -> Ints:
    """A new vertex for each quadrilateral that needs one, and -1 for the others."""
    first, inverse = distinct_sets(quads)
    corners = vertices[quads[first]]
    turns = _turns(corners)
    area = turns.sum(axis=1)
    needed = np.abs(wedge(spans(corners))[:, 0]) > _WARP * area**1.5
    if solid:  # the lowest vertex may be the wrong one to cut a face from that is not convex
        needed |= turns.min(axis=1) < _SLIVER * area
    needed &= ~has_repeats(quads[first])
    return np.where(needed, len(vertices) + np.cumsum(needed) - 1, -1)[inverse]


def _turns(corners: Floats) -> Floats:
    """Twice the area of the triangle at each corner of quadrilaterals, negative if re-entrant."""
    sides = np.roll(corners, -1, axis=1) - corners
    normal = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    normal /= np.maximum(norm(normal), np.finfo(float).tiny)[:, None]
    return dot(np.cross(np.roll(sides, 1, axis=1), sides), normal[:, None])


def _split(block: Block, table: Ints, vertices: Floats, solid: bool) -> Split:
    """`table` holds the vertex at each site of each cell."""
    shape = block.shape
    if not shape.faces:
        sites: Ints = np.argsort(table).astype(np.int8)
        return Split(block, np.arange(len(table)), sites, np.sort(table))
    parents, sites = _triangles(shape, table, None if solid else vertices)
    if shape.dimension == 3:
        apexes = _apexes(shape, table, vertices, parents, sites)
        sites = np.column_stack([sites, apexes[parents].astype(np.int8)])
    simplices = table[parents[:, None], sites]
    kept = np.flatnonzero(~has_repeats(simplices))
    # A cell that has collapsed altogether keeps its simplices, to be refused as degenerate.
    lost = np.bincount(parents[kept], minlength=len(table)) == 0
    kept = np.concatenate([kept, np.flatnonzero(lost[parents])])
    kept = kept[np.argsort(parents[kept], kind="stable")]
    ascending = np.take_along_axis(sites[kept], np.argsort(simplices[kept]), axis=1)
    return Split(block, parents[kept], ascending, np.sort(simplices[kept]))


def _triangles(shape: Shape, table: Ints, free: Floats | None) -> tuple[Ints, Ints]:
    """The parent and sites of the triangles on all faces. With `free`, any diagonal will do."""
    cells = np.arange(len(table))
    parts = [(cells, np.tile(face, (len(cells), 1))) for face in shape.faces if len(face) == 3]
    for centre, face in enumerate(_quads(shape), start=shape.corners):
        fanned, halved = cells[table[:, centre] >= 0], cells[table[:, centre] < 0]
        for k in range(4):
            parts.append((fanned, np.tile((face[k - 1], face[k], centre), (len(fanned), 1))))
        quads = table[halved][:, face]
        start: Ints = quads.argmin(axis=1) % 2
        if free is not None:
            start = _better_diagonal(free[quads], start)
        for half in ((0, 1, 2), (2, 3, 0)):
            parts.append((halved, np.array(face)[(start[:, None] + half) % 4]))
    parents, sites = zip(*parts, strict=True)
    return np.concatenate(parents), np.concatenate(sites).astype(np.int8)


def _better_diagonal(corners: Floats, usual: Ints) -> Ints:
    """The corner, 0 or 1, whose diagonal gives clearly better triangles, or else `usual`."""
    turns = _turns(corners)
    smaller = np.minimum(turns[:, :2], turns[:, 2:])[:, ::-1]
    squares = norm(corners[:, 2:] - corners[:, :2]) ** 2
    first, second = (smaller * squares[:, ::-1]).T
    return np.where(np.abs(first - second) > 0.01 * np.abs(first + second), second > first, usual)


def _apexes(shape: Shape, table: Ints, vertices: Floats, parents: Ints, sites: Ints) -> Ints:
    """The site of each solid from which the cones over its triangles are drawn."""
    lowest = table[:, : shape.corners].argmin(axis=1)
    centred: Flags = (table[:, shape.corners : -1] >= 0).any(axis=1)
    cones = table[parents[:, None], np.column_stack([sites, lowest[parents]])]
    tried = ~centred[parents] & ~has_repeats(cones)
    owners = parents[tried]
    volumes = wedge(spans(vertices[cones[tried]]))[:, 0]
    totals = np.bincount(owners, volumes, len(table))[owners]
    centred[owners[volumes * np.sign(totals) < _SLIVER * np.abs(totals)]] = True
    return np.where(centred, table.shape[1] - 1, lowest)
