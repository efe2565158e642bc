"""The $Elements section of gmsh files."""

from array import array
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fe_refuge.refuge.meshfiles import shapes
from fe_refuge.refuge.meshfiles.contents import (
    Block,
    Tag,
    damaged,
    numbered,
    positions_by_value,
    rows_at,
    unsupported,
)
from fe_refuge.refuge.meshfiles.scanner import Scanner

type Entities = Mapping[tuple[int, int], Sequence[int]]
"""The physical groups of each geometric entity, by its dimension and number."""

_HEXA_EDGES = "01 03 04 12 15 23 26 37 45 47 56 67"
_WEDGE_EDGES = "01 02 03 12 14 25 34 35 45"
_PYRAMID_EDGES = "01 03 04 12 14 23 24 34"
_SHAPES = {
    1: shapes.LINE,
    2: shapes.TRIANGLE,
    3: shapes.QUAD,
    4: shapes.TETRA,
    5: shapes.HEXA,
    6: shapes.WEDGE,
    7: shapes.PYRAMID,
    8: shapes.LINE3,
    9: shapes.TRIANGLE6,
    10: shapes.QUAD9,
    11: shapes.TETRA.curved("01 12 20 03 23 13"),
    12: shapes.HEXA.curved(f"{_HEXA_EDGES} 0123 0154 0374 1265 2376 4567 01234567"),
    13: shapes.WEDGE.curved(f"{_WEDGE_EDGES} 0143 0253 1254"),
    14: shapes.PYRAMID.curved(f"{_PYRAMID_EDGES} 0123"),
    15: shapes.POINT,
    16: shapes.QUAD8,
    17: shapes.HEXA.curved(_HEXA_EDGES),
    18: shapes.WEDGE.curved(_WEDGE_EDGES),
    19: shapes.PYRAMID.curved(_PYRAMID_EDGES),
}
_SIZES = {code: shape.size for code, shape in _SHAPES.items()}


def entity_blocks(scanner: Scanner, entities: Entities, size: str, old: bool) -> Iterator[Block]:
    """Format 4, or 4.0 if `old`: a block for each entity. Nodes keep the file's numbers."""
    blocks, declared = scanner.take(2 if old else 4, size)[:2].tolist()
    for _ in range(blocks):
        first, second, code = scanner.take(3, "i4").tolist()
        entity = (second, first) if old else (first, second)
        shape, count = _shape(code), scanner.integer(size)
        if entities and entity not in entities:
            raise damaged(f"$Elements names entity {entity[1]}, which $Entities does not list")
        (rows,) = scanner.table(count, ("i4" if old else size, 1 + shape.size))
        tags = {Tag(None, abs(group)): np.arange(count) for group in entities.get(entity, ())}
        yield Block(shape, rows[:, 1:], rows[:, 0], tags)
        declared -= count
    if declared:
        raise damaged("$Elements does not hold the number of elements that it declares")


def listed_blocks(scanner: Scanner) -> Iterator[Block]:
    """Format 2: each element with its own tags. Nodes keep the file's numbers."""
    count = scanner.count_line()
    values = scanner.integers_ahead()
    walk = _walk_binary if scanner.byte_order else _walk_text
    try:
        records, end = walk(values.data, count)
    except IndexError:
        raise scanner.too_short() from None
    except KeyError as error:
        raise _unknown(error.args[0]) from None
    scanner.take(end, "i4")
    starts, codes, tag_counts = np.frombuffer(records, np.int64).reshape(-1, 3).T
    first_tags = starts + (1 if scanner.byte_order else 3)
    for code, at in positions_by_value(codes).items():
        nodes = rows_at(values, first_tags[at] + tag_counts[at], _SIZES[code])
        tags = numbered(np.where(tag_counts[at] > 0, np.abs(values[first_tags[at]]), 0))
        tags.pop(Tag(None, 0), None)
        yield Block(_SHAPES[code], nodes, values[starts[at]], tags)


def _walk_text(values: memoryview, count: int) -> tuple[array, int]:
    """The start, type and number of tags of each element, and the end of the last."""
    records, at = array("q"), 0
    for _ in range(count):
        code, tags = values[at + 1], values[at + 2]
        if tags < 0:
            raise damaged(f"element {values[at]} has a negative number of tags")
        records.extend((at, code, tags))
        at += 3 + tags + _SIZES[code]
    return records, at


def _walk_binary(values: memoryview, count: int) -> tuple[array, int]:
    records, at = array("q"), 0
    while count > 0:
        code, run, tags = values[at], values[at + 1], values[at + 2]
        width = 1 + tags + _SIZES[code]
        if tags < 0 or not 0 <= run <= min(count, (len(values) - at) // width):
            raise damaged("$Elements does not hold the elements that it declares")
        for start in range(at + 3, at + 3 + run * width, width):
            records.extend((start, code, tags))
        at += 3 + run * width
        count -= run
    return records, at


def _shape(code: int) -> shapes.Shape:
    if code not in _SHAPES:
        raise _unknown(code)
    return _SHAPES[code]


def _unknown(code: int) -> Exception:
    if 20 <= code <= 140:
        return unsupported(f"elements of order 3 or more (gmsh type {code})")
    return damaged(f"$Elements has the unknown element type {code}")
