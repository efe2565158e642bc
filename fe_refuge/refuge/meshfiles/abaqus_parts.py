"""The nodes, elements, sets and surfaces of one Abaqus part."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from fe_refuge.refuge.meshfiles import limits, shapes
from fe_refuge.refuge.meshfiles.abaqus_cards import Card, element_shape
from fe_refuge.refuge.meshfiles.contents import (
    Block,
    Contents,
    Numbering,
    Tag,
    damaged,
    in_space,
    merge_blocks,
    side_block,
    whole,
)
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.errors import InputError

# The corners of the sides S1, S2, ... of each shape.
_SIDES = {
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "012 031 132 230",
    "pyramid": "0123 041 142 243 340",
    "wedge": "012 354 0341 1452 2530",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
_SIDE = re.compile(r"[SE]([1-6])", re.IGNORECASE)


@dataclass(eq=False)
class Part:
    """Filled card by card. Sets hold the file's numbers, under their names in lower case."""

    nodes: list[tuple[Ints, Floats]] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    sets: dict[tuple[str, str], Ints] = field(default_factory=dict)
    sides: list[tuple[str, int, Ints]] = field(default_factory=list)

    def copy(self) -> "Part":
        return Part([*self.nodes], [*self.blocks], {**self.sets}, [*self.sides])

    def add_nodes(self, card: Card) -> None:
        rows = _node_rows(card)
        labels = whole(rows[:, 0], card.place)
        self.nodes.append((labels, in_space(rows[:, 1:4])))
        self.extend("nset", card.options.get("nset"), labels)

    def add_elements(self, card: Card) -> None:
        shape = element_shape(card.option("type").upper())
        if shape is None:
            labels = np.array([int(line[0]) for line in card.lines()], dtype=int)
        else:
            rows = card.rows(1 + shape.size)
            labels, nodes = rows[:, 0], rows[:, [1, 3, 2]] if shape == shapes.LINE3 else rows[:, 1:]
            self.blocks.append(Block(shape, nodes, labels))
        self.extend("elset", card.options.get("elset"), labels)

    def extend(self, kind: str, name: str | None, labels: Ints) -> None:
        if name:
            key = kind, name.lower()
            self.sets[key] = np.union1d(self.sets.get(key, labels[:0]), labels)

    def contents(self, names: dict[str, str]) -> Contents:
        """`names` gives the spelling of the sets and surfaces that are to become tags."""
        labels, points = (np.concatenate(column) for column in zip(*self.nodes, strict=True))
        nodes = Numbering(labels, "node")
        blocks = [
            replace(block, nodes=nodes.find(block.nodes, "*Element"))
            for block in merge_blocks(self.blocks)
        ]
        shown = defaultdict[str, dict[Tag, Ints]](dict)
        for (kind, key), members in self.sets.items():
            if key in names:
                shown[kind][Tag(names[key], None)] = members
        node_sets = {tag: _among(labels, members) for tag, members in shown["nset"].items()}
        tagged = [
            replace(b, tags={tag: _among(b.labels, each) for tag, each in shown["elset"].items()})
            for b in blocks
        ]
        sides = (side for block in blocks for side in self._sides_of(block, names))
        return Contents(points, (*tagged, *sides), {}, node_sets, _lost_element(blocks))

    def _sides_of(self, block: Block, names: dict[str, str]) -> Iterator[Block]:
        sides = _SIDES.get(block.shape.name, "").split()
        for key, side, labels in self.sides:
            if side <= len(sides):
                yield side_block(block, labels, sides[side - 1], Tag(names[key], None))


def side_number(entry: str) -> int | None:
    found = _SIDE.fullmatch(entry)
    return int(found[1]) if found else None


def generated(card: Card) -> Ints:
    """The members of a set that is given as lines of first, last and step."""
    ranges = [
        range(int(first), int(last) + 1, *map(int, step)) for first, last, *step in card.lines()
    ]
    limits.check_size(sum(map(len, ranges)), limits.CELLS, f"members in {card.place}")
    return np.concatenate([np.zeros(0, int), *(np.arange(r.start, r.stop, r.step) for r in ranges)])


def _lost_element(blocks: list[Block]) -> tuple[str, ...]:
    """The format declares no counts, so a lost line shows only as a lone gap in the numbers."""
    labels = np.unique(np.concatenate([np.zeros(0, int), *(block.labels for block in blocks)]))
    if not labels.size or labels[-1] - labels[0] != len(labels):
        return ()
    lost = labels[np.diff(labels).argmax()] + 1
    return (f"The numbers of the elements skip {lost} alone: check that no line is lost.",)


def _among(labels: Ints, members: Ints) -> Ints:
    return np.flatnonzero(np.isin(labels, members))


def _node_rows(card: Card) -> Floats:
    """Rows of a number and up to three coordinates, of which a line may leave out zeros."""
    lines = [line.rstrip(", \t") for line in card.body.split("\n") if line.strip()]
    widths = {line.count(",") + 1 for line in lines}
    if ";" in card.body or widths & {5, 6} or _has_decimal_commas(card.body, widths):
        raise InputError(
            f"the coordinates below {card.place} seem to have a decimal comma. "
            "Save the file with decimal points, and commas between the numbers."
        )
    if not lines or min(widths) < 2 or max(widths) > 7:
        raise damaged(f"a line below {card.place} is not a node with its coordinates")
    if len(widths) == 1 and len(values := card.numbers()) == len(lines) * max(widths):
        return values.reshape(len(lines), -1)
    padded = ([e or "0" for e in [*line, "", ""][:4]] for line in card.lines())
    values = replace(card, body=" ".join(" ".join(line) for line in padded)).numbers()
    if len(values) != 4 * len(lines):
        raise damaged(f"a line below {card.place} lacks a comma")
    return values.reshape(-1, 4)


def _has_decimal_commas(body: str, widths: set[int]) -> bool:
    """Not one decimal point, but six numbers for a node, or commas with and without a space."""
    return "." not in body and (7 in widths or (", " in body and bool(re.search(r"\d,\d", body))))
