"""report.html: one page about a result or a scan, which needs no other file and no network."""

import secrets
import warnings
from pathlib import Path

from mpi4py import MPI

from fe_refuge.output import results
from fe_refuge.output.folder import RECORD
from fe_refuge.support.errors import InputError, MachineError
from fe_refuge.support.parallel import Comm, on_root

REPORT = "report.html"


def write_report(folder: Path, comm: Comm) -> Path:
    """Write report.html into a result's folder, and return its path. Collective."""
    folder = folder.parent if folder.name == RECORD else folder
    on_root(comm, lambda: _replace(folder / REPORT, _page(folder)))
    return folder / REPORT


def _page(folder: Path) -> str:
    if not (folder / RECORD).is_file():
        raise InputError(
            f"{folder} is not the folder of a result: it has no {RECORD}. "
            "Give the folder that followed --out."
        )
    answer = results.load(folder, MPI.COMM_SELF)
    # Only this rank needs matplotlib, which is slow to import.
    import matplotlib.style

    from fe_refuge.output.plots.selection import sections
    from fe_refuge.output.report.page import page

    # A user's matplotlibrc might ask for LaTeX, or for lettering that does not fit.
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        return page(folder.resolve().name, answer, sections(answer, answer.fields))


def _replace(path: Path, text: str) -> None:
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        try:
            draft.write_text(text, encoding="utf-8", errors="replace")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise MachineError(
            f"{path} could not be written: {error.strerror}. Free some room, or copy the folder "
            "to a place where you may write."
        ) from error
