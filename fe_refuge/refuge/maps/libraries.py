"""The optional map libraries, and the private folders and processes in which they work."""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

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


with maps_extra():
    import pyproj  # noqa: F401  (the other modules take both from here)
    import shapely  # noqa: F401


@contextmanager
def private_folder(files: Mapping[str, bytes]) -> Iterator[Path]:
    """A temporary folder that holds these `files`, by name.

    GDAL reads meaning into the name of a file and opens its neighbours with any driver. Here
    it finds only files that were checked, under plain names.
    """
    try:
        with tempfile.TemporaryDirectory(prefix="fe-refuge-") as folder:
            for name, data in files.items():
                Path(folder, name).parent.mkdir(exist_ok=True)
                Path(folder, name).write_bytes(data)
            yield Path(folder)
    except OSError as error:
        raise MachineError(
            f"A temporary folder cannot be used ({error}). Free some space, or set TMPDIR."
        ) from error


def run_script(library: str, script: str, job: object, **options: Any) -> Any:
    """The finished process of a worker script, which is given `sys.path` and `job` as a pickle."""
    command, message = [sys.executable, "-P", "-S", script], pickle.dumps((sys.path, job))
    try:
        return subprocess.run(command, input=message, capture_output=True, check=False, **options)
    except OSError as error:
        raise MachineError(
            f"The process for {library} cannot start ({error}). "
            "Check the memory and process limits."
        ) from error
