"""Mending that comes before cells are split: stray nodes, doubled cells, idle mid-edge nodes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fe_refuge.refuge.geometry import norm, position, rounding, spans
from fe_refuge.refuge.meshfiles import limits
from fe_refuge.refuge.meshfiles.contents import Block, Contents, merge_blocks
from fe_refuge.support.arrays import Flags, Floats, Ints
from fe_refuge.support.errors import InputError
from fe_refuge.support.indices import distinct_sets, has_repeats

_STRAIGHT = 1e-9


def used_nodes(count: int, blocks: Sequence[Block]) -> Flags:
    used = np.zeros(count, dtype=bool)
    for block in blocks:
        used[block.nodes] = True
    return used


def finite_points(contents: Contents) -> Floats:
    """The points, with zeros for wild coordinates of nodes that no element uses."""
    wild = ~(np.abs(contents.points) < limits.COORDINATE).all(axis=1)
    for block in contents.blocks if wild.any() else ():
        rows, columns = np.nonzero(wild[block.nodes])
        if rows.size:
            place = position(contents.points[block.nodes[rows[0], columns[0]]])
            raise InputError(
                f"element {block.labels[rows[0]]} has a node at {place}. Coordinates must be "
                f"finite and below {limits.COORDINATE:g}: correct the node, or export it again."
            )
    return np.where(wild[:, None], 0.0, contents.points)


def linear_if_straight(points: Floats, blocks: Sequence[Block]) -> Sequence[Block]:
    """The blocks without their further nodes, if none of those bends anything."""
    if not all(_is_straight(points, block) for block in blocks):
        return blocks
    return merge_blocks(
        replace(block, shape=block.shape.curved(""), nodes=block.nodes[:, : block.shape.corners])
        for block in blocks
    )


def _is_straight(points: Floats, block: Block) -> bool:
    for node, support in enumerate(block.shape.supports, start=block.shape.corners):
        around = points[block.nodes[:, (node, *support)]]
        arms = spans(around)
        if (norm(arms.mean(axis=1)) > _STRAIGHT * norm(arms[:, 0]) + rounding(around)).any():
            return False
    return True


def without_doubles(block: Block, vertex_of: Ints) -> Block:
    """Each cell once, with the tags of all its copies, and with no data where they disagree."""
    first, inverse = distinct_sets(vertex_of[block.nodes[:, : block.shape.corners]])
    if len(first) == len(inverse):
        return block

    def agreed(values: Floats) -> Floats:
        least, most = np.full((2, len(first)), np.nan)
        np.fmin.at(least, inverse, values)
        np.fmax.at(most, inverse, values)
        return np.where(least == most, least, np.nan)

    return Block(
        block.shape,
        block.nodes[first],
        block.labels[first],
        {tag: inverse[members] for tag, members in block.tags.items()},
        {name: agreed(values) for name, values in block.data.items()},
    )


def collapsed_labels(blocks: Sequence[Block], vertex_of: Ints) -> Iterator[int]:
    """The elements that name a corner twice, as some programs write triangles and wedges."""
    for block in blocks:
        if block.shape.faces:
            corners = vertex_of[block.nodes[:, : block.shape.corners]]
            yield from block.labels[has_repeats(corners)].tolist()


def kept_axes(points: Floats, dimension: int) -> int:
    """How many coordinates are left without the constant ones at the end."""
    extent = np.ptp(points, axis=0)
    varies = extent > _STRAIGHT * extent.max() + 4 * np.spacing(np.abs(points[0]))
    return max(dimension, int(np.flatnonzero(varies).max(initial=0)) + 1)
