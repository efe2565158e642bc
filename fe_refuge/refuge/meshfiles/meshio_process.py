"""The process in which meshio reads a file: see `foreign`."""

import importlib
import pickle
import sys
from pathlib import Path
from typing import Any

_PARTS = ("points", "point_data", "cell_data", "point_sets", "cell_sets")


def main() -> None:
    """Takes the file, its format, and where to leave the mesh or the reason for having none."""
    source, name, result = sys.argv[1:]
    outcome: object
    try:
        outcome = _read(source, name)
    except ImportError as error:
        outcome = error
    except (Exception, SystemExit) as error:
        outcome = f"{type(error).__name__}: {str(error)[:200]}"
    Path(result).write_bytes(pickle.dumps(outcome))


def _read(source: str, name: str) -> dict[str, Any]:
    importlib.import_module("fe_refuge.support.hdf5")
    # The format's own reader raises its reason, where `meshio.read` would print it and exit.
    mesh = importlib.import_module(f"meshio.{name.removesuffix('-xml')}").read(source)
    cells = [(block.type, block.data) for block in mesh.cells]
    return {"cells": cells, **{part: getattr(mesh, part) for part in _PARTS}}
