"""Medit's text .mesh files.

meshio rounds the coordinates of version 1 to seven digits, and refuses quadratic cells.
"""

import re
from pathlib import Path

import numpy as np

from fe_refuge.refuge.meshfiles import shapes
from fe_refuge.refuge.meshfiles.contents import (
    Block,
    Contents,
    damaged,
    in_space,
    numbered,
    unsupported,
)
from fe_refuge.refuge.meshfiles.scanner import Scanner, as_utf8, last_line_warning
from fe_refuge.support.errors import InputError

_SHAPES = {
    "edges": shapes.LINE,
    "triangles": shapes.TRIANGLE,
    "quadrilaterals": shapes.QUAD,
    "tetrahedra": shapes.TETRA,
    "pyramids": shapes.PYRAMID,
    "prisms": shapes.WEDGE,
    "pentahedra": shapes.WEDGE,
    "hexahedra": shapes.HEXA,
    "hexaedra": shapes.HEXA,
    "edgesp2": shapes.LINE3,
    "trianglesp2": shapes.TRIANGLE6,
    "quadrilateralsq2": shapes.QUAD9,
    "tetrahedrap2": shapes.TETRA10,
}
_OTHER_CELLS = re.compile(r"[pq]\d(ordering)?$|^poly")
# Sections that say nothing about the cells. Any other word may be a damaged name of cells.
_IGNORED = re.compile(r"corners|ridges|required|normal|tangent|subdomain|geometric|crack|angle|iso")
_WITH_TEXT = ("identifier", "geometry")


def read(data: bytes, path: Path) -> Contents:
    text = as_utf8(data, path)
    scanner = Scanner(re.sub(rb"#[^\n]*", b"", text))
    if scanner.word().lower() != "meshversionformatted":
        raise InputError(
            "it does not begin with MeshVersionFormatted, so it is not a Medit mesh. If it is "
            "from MFEM or another program, export it as .vtu, .vtk or .msh."
        )
    scanner.integer()
    dimension, points, blocks = 3, in_space(np.zeros((0, 3))), []
    while (word := scanner.word()) and (key := word.lower()) != "end":
        scanner.section = word[:40]
        if key == "dimension":
            dimension = scanner.integer()
        elif key == "vertices":
            points = in_space(scanner.table(scanner.integer(), ("f8", dimension), ("i4", 1))[0])
        elif key in _SHAPES:
            nodes, refs = scanner.table(scanner.integer(), ("i4", _SHAPES[key].size), ("i4", 1))
            labels = np.arange(1, len(nodes) + 1)
            blocks.append(Block(_SHAPES[key], nodes - 1, labels, numbered(refs[:, 0])))
        else:
            _pass_over(key, scanner)
    if word:
        return Contents(points, tuple(blocks))
    # Some programs leave out End, but then nodes without elements betray a missing section.
    if not blocks or len(np.unique(np.concatenate([b.nodes.ravel() for b in blocks]))) < len(
        points
    ):
        raise damaged(f"it stops after {scanner.section}, without End")
    return Contents(points, tuple(blocks), warnings=last_line_warning(text))


def _pass_over(key: str, scanner: Scanner) -> None:
    if key in _WITH_TEXT:
        scanner.line()
    elif _OTHER_CELLS.search(key):
        raise unsupported(f"the section {scanner.section}")
    elif _IGNORED.search(key):
        scanner.skip_numbers()
    else:
        raise damaged(f"'{scanner.section}' at {scanner.place()} is not a section of a Medit mesh")
