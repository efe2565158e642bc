"""An answer that was stored."""

from os import PathLike
from pathlib import Path
from typing import Any

from fe_refuge.output import results
from fe_refuge.support.launch import world
from fe_refuge.support.parallel import Comm


def load_result(path: str | PathLike[str], comm: Comm | None = None) -> Any:
    """What `save` wrote into a folder, on whatever number of ranks."""
    return results.load(Path(path), world() if comm is None else comm)
