"""Abaqus .inp files: flat, or with parts placed by the instances of an assembly.

meshio neither places instances nor keeps the numbers of parts apart, and knows no surfaces.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from fe_refuge.refuge.meshfiles import limits
from fe_refuge.refuge.meshfiles.abaqus_cards import Card, cards
from fe_refuge.refuge.meshfiles.abaqus_parts import Part, generated, side_number
from fe_refuge.refuge.meshfiles.contents import Contents, cell_count, combine, damaged, in_space
from fe_refuge.refuge.meshfiles.scanner import last_line_warning
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.errors import InputError
from fe_refuge.support.text import decode

_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system", "import")


@dataclass
class _Model:
    """What the cards have given so far. Names are in lower case, as Abaqus ignores case."""

    top: Part = field(default_factory=Part)
    parts: dict[str, Part] = field(default_factory=dict)
    instances: dict[str, tuple[Part, Card]] = field(default_factory=dict)
    open: list[tuple[Card, Part]] = field(default_factory=list)
    spellings: dict[str, str] = field(default_factory=dict)

    @property
    def current(self) -> Part:
        return self.open[-1][1] if self.open else self.top

    def key(self, name: str) -> str:
        """Remember `name` as one for users to see."""
        self.spellings.setdefault(name.lower(), name)
        return name.lower()


def read(data: bytes, path: Path) -> Contents:
    text, model, files = decode(data, path), _Model(), list[Path]()
    for card in cards(text, path, files):
        _read_card(card, model)
    if model.open:
        raise damaged(f"it ends before the end of {model.open[-1][0].place}")
    warnings = (*last_line_warning(text[-1:].encode()), *_unplaced(model))
    contents = combine(list(_pieces(model)))
    return replace(contents, warnings=(*warnings, *contents.warnings), files=tuple(files))


def _read_card(card: Card, model: _Model) -> None:
    if (card.keyword in _GENERATORS and card.body.strip()) or (
        card.keyword == "node" and card.options.get("system", "R").upper() != "R"
    ):
        raise InputError(
            f"{card.place} makes or moves nodes or elements by a rule, which is not supported. "
            "Write the mesh out in full, in Cartesian coordinates."
        )
    for kind in ("nset", "elset"):
        if card.options.get(kind) and "internal" not in card.options:
            model.key(card.options[kind])
    match card.keyword:
        case "part":
            model.parts[card.option("name").lower()] = part = Part()
            model.open.append((card, part))
        case "assembly":
            model.open.append((card, model.top))
        case "instance":
            _open_instance(card, model)
        case "endpart" | "endassembly" | "endinstance":
            if not model.open or model.open.pop()[0].keyword != card.keyword[3:]:
                raise damaged(f"{card.place} has no beginning")
        case "node":
            model.current.add_nodes(card)
        case "element":
            model.current.add_elements(card)
        case "nset" | "elset":
            _add_set(card, model)
        case "surface":
            _add_surface(card, model)


def _open_instance(card: Card, model: _Model) -> None:
    name, source = card.option("name").lower(), card.option("part")
    if source.lower() not in model.parts or name in model.instances:
        raise damaged(f"{card.place} repeats a name, or its part '{source}' is not defined")
    part = model.parts[source.lower()].copy()
    model.instances[name] = part, card
    model.open.append((card, part))


def _members(
    entries: list[str], kind: str, card: Card, model: _Model
) -> Iterator[tuple[Part, Ints]]:
    """What numbers and names of sets stand for, in each part. Each may begin "instance."."""
    owner = _owner(card, model)
    found = defaultdict(list)
    for entry in map(str.lower, entries):
        instance, _, name = entry.partition(".")
        if name and instance in model.instances:
            scope = [model.instances[instance][0]]
        else:
            name, scope = entry, [owner]
            if owner is model.top and not name.isdigit():
                # A set of the assembly is kept with the instances that its members belong to.
                scope += [part for part, _ in model.instances.values()]
        holders = [part for part in scope if name.isdigit() or (kind, name) in part.sets]
        if not holders:
            raise damaged(f"{card.place} names the set '{entry}', which is not defined")
        for part in holders:
            found[part].append(np.array([int(name)]) if name.isdigit() else part.sets[kind, name])
    return ((part, np.concatenate(labels)) for part, labels in found.items())


def _owner(card: Card, model: _Model) -> Part:
    if "instance" not in card.options:
        return model.current
    if card.options["instance"].lower() not in model.instances:
        raise damaged(f"{card.place} names an instance that is not defined")
    return model.instances[card.options["instance"].lower()][0]


def _add_set(card: Card, model: _Model) -> None:
    kind, name = card.keyword, card.option(card.keyword)
    if "generate" in card.options:
        _owner(card, model).extend(kind, name, generated(card))
    elif not any(map(str.isalpha, set(card.body))):
        _owner(card, model).extend(kind, name, card.rows(1).ravel())
    else:
        entries = [entry for line in card.lines() for entry in line if entry]
        for part, labels in _members(entries, kind, card, model):
            part.extend(kind, name, labels)


def _add_surface(card: Card, model: _Model) -> None:
    name, kind = model.key(card.option("name")), card.options.get("type", "element").lower()
    by_side: dict[int | None, list[str]] = {}
    for line in card.lines():
        by_side.setdefault(side_number(line[-1]) if line[1:] else None, []).append(line[0])
    for side, entries in by_side.items():
        if kind == "node":
            for part, labels in _members(entries, "nset", card, model):
                part.extend("nset", name, labels)
        elif kind == "element" and side:
            for part, labels in _members(entries, "elset", card, model):
                part.sides.append((name, side, labels))


def _pieces(model: _Model) -> Iterator[Contents]:
    placed: list[tuple[Part, Card | None]] = [*model.instances.values()]
    placed = placed or [(part, None) for part in model.parts.values()]
    count = cell_count(block for part, _ in placed for block in part.blocks)
    limits.check_size(count, limits.CELLS, "elements")
    for part, card in [*placed, (model.top, None)]:
        if part.blocks and not part.nodes:
            raise damaged("it has elements in a part that has no *Node")
        if part.nodes and (part.blocks or part is not model.top):
            piece = part.contents(model.spellings)
            yield replace(piece, points=_placed(piece.points, card)) if card else piece


def _placed(points: Floats, instance: Card) -> Floats:
    """Shifted by the first data line, then turned about the axis of the second."""
    from scipy.spatial.transform import Rotation

    lines = [np.array([float(entry or 0) for entry in line]) for line in instance.lines()]
    if [len(line) for line in lines] not in ([], [2], [3], [7], [2, 7], [3, 7]):
        raise damaged(f"the lines below {instance.place} are not a shift and a rotation")
    for line in lines:
        if len(line) < 7:
            points = points + in_space(line[None])
        elif line[6]:
            axis = (line[3:6] - line[:3]) / np.linalg.norm(line[3:6] - line[:3])
            turn = Rotation.from_rotvec(line[6] * axis, degrees=True)
            points = turn.apply(points - line[:3]) + line[:3]
    return points


def _unplaced(model: _Model) -> Iterator[str]:
    used = {card.options["part"].lower() for _, card in model.instances.values()}
    if used and (idle := sorted(model.parts.keys() - used)):
        yield f"Left out the part(s) {', '.join(idle)}, which no *Instance places."
    if not used and len(model.parts) > 1:
        yield "The file has no *Instance, so each part is read once, where it is drawn."
