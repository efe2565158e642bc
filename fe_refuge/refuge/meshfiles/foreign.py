"""The formats that meshio reads, and CGNS, which gmsh reads, in a process of their own.

On a damaged file these libraries may print, exit, crash, or wait for ever for a closing line.
Here none of that reaches the caller.
"""

import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from fe_refuge.refuge.meshfiles.contents import Contents, declined
from fe_refuge.refuge.meshfiles.repairs import FORMATS, repaired
from fe_refuge.support.errors import MachineError, RefugeError

_SECONDS, _BYTES_PER_SECOND = 20, 200_000
_CHILD = "from fe_refuge.refuge.meshfiles.meshio_process import main; main()"


def read(data: bytes, path: Path, suffix: str) -> Contents:
    name, copy = FORMATS[suffix], repaired(data, path, suffix)
    stem = path.stem.lower() if name == "ugrid" else "mesh"  # as in a.b8.ugrid, for the byte order
    with TemporaryDirectory() as folder:
        size = sum(Path(folder, stem + end).write_bytes(each) for end, each in copy.parts.items())
        result = Path(folder, "result")
        printed = _run(Path(folder, stem + suffix), name, result, size)
        outcome = pickle.loads(result.read_bytes())
    if isinstance(outcome, RefugeError):
        raise outcome
    remarks = [f"meshio, which read the file, says: {printed}"] if printed else []
    return replace(outcome, warnings=(*outcome.warnings, *remarks, *copy.warnings))


def _run(source: Path, name: str, result: Path, size: int) -> str:
    """What the library printed."""
    seconds = _SECONDS + size / _BYTES_PER_SECOND
    command = [sys.executable, "-P", "-Wignore", "-c", _CHILD, str(source), name, str(result)]
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=seconds, check=False
        )
    except subprocess.TimeoutExpired:
        raise declined(f"its reader did not get through it in {seconds:.0f} seconds") from None
    printed = " ".join((done.stdout + done.stderr).decode(errors="replace").split())
    if done.returncode < 0:
        raise declined(f"its reader crashed on it, with signal {-done.returncode}")
    if done.returncode:
        raise MachineError(f"meshio did not start: {printed[-300:]}. Install fe-refuge again.")
    return printed[:300]
