"""The way in: a mesh file of any known format, as a sound mesh of simplices."""

from pathlib import Path

import numpy as np

from fe_refuge.refuge.meshfiles import gmsh, limits
from fe_refuge.refuge.meshfiles.assembly import assemble
from fe_refuge.refuge.triangulation import Triangulation
from fe_refuge.support.errors import InputError
from fe_refuge.support.text import read_bytes


def read_mesh(path: Path) -> Triangulation:
    """Read, mend and check a mesh. Serial and silent; raises InputError or MachineError."""
    data = read_bytes(path, limits.FILE_BYTES)
    try:
        with np.errstate(all="ignore"):
            return assemble(gmsh.read(data, path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
