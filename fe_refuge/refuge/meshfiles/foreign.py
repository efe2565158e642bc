"""The remaining formats, read by meshio in a process of its own.

On a damaged file meshio may print, exit, or wait for ever for a closing line. Here none of
that reaches the caller.
"""

import pickle
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from fe_refuge.refuge.meshfiles import shapes
from fe_refuge.refuge.meshfiles.contents import (
    Block,
    Contents,
    Tag,
    cell_count,
    damaged,
    in_space,
    scalars,
    unsupported,
    whole,
    with_data,
)
from fe_refuge.refuge.meshfiles.scanner import as_utf8, last_line_warning
from fe_refuge.support.errors import InputError, MachineError

TEXT_FORMATS = {
    **{".avs": "avsucd", ".bdf": "nastran", ".fem": "nastran", ".nas": "nastran"},
    **{".dat": "tecplot", ".tec": "tecplot", ".dato": "permas", ".post": "permas"},
    **{".mdpa": "mdpa", ".obj": "obj", ".off": "off", ".su2": "su2", ".vol": "netgen"},
    **{".wkt": "wkt", ".xml": "dolfin-xml"},
}
FORMATS = {
    **TEXT_FORMATS,
    **{".cgns": "cgns", ".h5m": "h5m", ".hmf": "hmf", ".med": "med", ".meshb": "medit"},
    **{".e": "exodus", ".ex2": "exodus", ".exo": "exodus", ".ele": "tetgen", ".node": "tetgen"},
    **{".f3grid": "flac3d", ".ply": "ply", ".stl": "stl", ".ugrid": "ugrid", ".msh": "ansys"},
    **{".vol.gz": "netgen", ".post.gz": "permas", ".dato.gz": "permas"},
}

_SECONDS, _BYTES_PER_SECOND = 20, 200_000
_CHILD = "from fe_refuge.refuge.meshfiles.meshio_process import main; main()"
_SHAPES = {
    **{"vertex": shapes.POINT, "line": shapes.LINE, "line3": shapes.LINE3},
    **{"triangle": shapes.TRIANGLE, "triangle6": shapes.TRIANGLE6},
    **{"quad": shapes.QUAD, "quad8": shapes.QUAD8, "quad9": shapes.QUAD9},
    **{"tetra": shapes.TETRA, "tetra10": shapes.TETRA10},
    **{"pyramid": shapes.PYRAMID, "pyramid13": shapes.PYRAMID13},
    **{"wedge": shapes.WEDGE, "wedge15": shapes.WEDGE15, "wedge18": shapes.WEDGE18},
    **{"hexahedron": shapes.HEXA, "hexahedron20": shapes.HEXA20, "hexahedron27": shapes.HEXA27},
}
_CLOSING = {"stl": b"endsolid", "permas": b"$fin", "netgen": b"endmesh"}


def read(data: bytes, path: Path, suffix: str) -> Contents:
    name = FORMATS[suffix]
    # meshio takes only plain UTF-8, so it is given a copy of text that is saved another way.
    plain = as_utf8(data, path) if suffix in TEXT_FORMATS or _is_text_stl(name, data) else None
    if plain is not None:
        _check_whole(plain, name)
    with TemporaryDirectory() as folder:
        source, result = path, Path(folder, "result")
        if (plain or data) != data or path.suffix != path.suffix.lower():
            source = Path(folder, path.name.lower())
            source.write_bytes(plain or data)
        remarks = _run(source, name, result, _SECONDS + len(data) / _BYTES_PER_SECOND)
        outcome = pickle.loads(result.read_bytes())
    if isinstance(outcome, ImportError):
        raise MachineError(f"{path}: to read {name} files, install {outcome.name} with pip.")
    if isinstance(outcome, str):
        raise damaged(f"meshio cannot read it as {name} ({outcome})")
    warnings = (f"meshio, which read the file, says: {remarks}",) if remarks else ()
    contents = _contents(outcome, (*warnings, *last_line_warning(plain or b"")))
    if name == "su2":
        _check_su2_count(plain or data, contents)
    return contents


def _is_text_stl(name: str, data: bytes) -> bool:
    """A binary STL file may begin with "solid" too, but its size follows from its header."""
    return name == "stl" and len(data) != 84 + 50 * int.from_bytes(data[80:84], "little")


def _check_whole(text: bytes, name: str) -> None:
    closing = _CLOSING.get(name)
    if closing and closing not in text.lower():
        raise damaged(f"it ends before its closing '{closing.decode()}'")
    if name == "tecplot" and len(re.findall(rb"(?im)^[ \t]*zone\b", text)) > 1:
        raise InputError("it has several zones, and meshio reads only one. Export it as .vtu.")


def _check_su2_count(text: bytes, contents: Contents) -> None:
    """meshio takes the elements that are there, however many are declared."""
    declared = sum(map(int, re.findall(rb"(?m)^\s?(?:NELEM|MARKER_ELEMS) *= *(\d+)", text)))
    if declared != (found := cell_count(contents.blocks)):
        raise damaged(f"it declares {declared} elements and holds {found}")


def _run(source: Path, name: str, result: Path, seconds: float) -> str:
    """What meshio printed."""
    command = [sys.executable, "-P", "-Wignore", "-c", _CHILD, str(source), name, str(result)]
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=seconds, check=False
        )
    except subprocess.TimeoutExpired:
        raise damaged(f"meshio did not get through it in {seconds:.0f} seconds") from None
    printed = " ".join((done.stdout + done.stderr).decode(errors="replace").split())
    if done.returncode < 0:
        raise damaged(f"meshio crashed on it, with signal {-done.returncode}")
    if done.returncode:
        raise MachineError(f"meshio did not start: {printed[-300:]}. Install fe-refuge again.")
    return printed[:300]


def _contents(mesh: dict[str, Any], warnings: tuple[str, ...]) -> Contents:
    points, blocks, first = in_space(mesh["points"]), [], 0
    for index, (kind, nodes) in enumerate(mesh["cells"]):
        if not len(nodes):
            continue
        shape = _SHAPES.get(kind)
        if shape is None or nodes.shape[1:] != (shape.size,):
            raise unsupported(f"'{kind}' cells with {nodes.shape[-1]} nodes")
        tags = {
            Tag(name, None): whole(np.asarray(sets[index]), name)
            for name, sets in mesh["cell_sets"].items()
            if sets[index] is not None
        }
        block = Block(shape, whole(nodes, "a cell"), first + np.arange(len(nodes)), tags)
        data = {name: np.asarray(arrays[index]) for name, arrays in mesh["cell_data"].items()}
        blocks.append(with_data(block, scalars(data, len(nodes), "cells")))
        first += len(nodes)
    node_sets = {Tag(name, None): np.asarray(at) for name, at in mesh["point_sets"].items()}
    node_data = scalars(mesh["point_data"], len(points), "points")
    return Contents(points, tuple(blocks), node_data, node_sets, warnings)
