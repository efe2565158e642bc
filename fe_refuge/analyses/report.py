"""A web page about a stored answer."""

from os import PathLike
from pathlib import Path

from fe_refuge.support.launch import world
from fe_refuge.support.parallel import Comm


def report(path: str | PathLike[str], comm: Comm | None = None) -> Path:
    """Write a self-contained report.html into the folder of a result or a scan."""
    from fe_refuge.output.report.writing import write_report

    return write_report(Path(path), world() if comm is None else comm)
