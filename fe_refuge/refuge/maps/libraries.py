"""The optional map libraries, and the private folder in which they are shown users' files."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fe_refuge.support.errors import MachineError

INSTALL = "Install the extra 'maps': in the project's folder, use ./run or pip install '.[maps]'."


@contextmanager
def maps_extra() -> Iterator[None]:
    """Turn a failed import into advice."""
    try:
        yield
    except (ImportError, OSError) as error:
        raise MachineError(
            f"Outlines and rasters need a library that does not load ({error}). {INSTALL}"
        ) from error


@contextmanager
def private_folder() -> Iterator[Path]:
    """An empty temporary folder.

    GDAL reads meaning into the name of a file and opens its neighbours with any driver. Here
    it finds only files that were checked, under plain names.
    """
    try:
        with tempfile.TemporaryDirectory(prefix="fe-refuge-") as folder:
            yield Path(folder)
    except OSError as error:
        raise MachineError(
            f"A temporary folder cannot be used ({error}). Free some space, or set TMPDIR."
        ) from error
