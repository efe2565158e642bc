"""Tidies an ASCII grid for GDAL, which would read a word as 0 and shift rows after a lost cell."""

import math
import re
from pathlib import Path

from fe_refuge.support.errors import InputError
from fe_refuge.support.text import read_text

_MAX_BYTES = 2**31
_FIRST_WORD = re.compile(rb"\W*(ncols|nrows|[xy]llc\w+|cellsize|north\s*:)\s", re.IGNORECASE)
_NO_DATA = re.compile(r"(?<!\S)(?:[-+]?nan|na|null|\*|-?1\.#\w+)(?!\S)", re.IGNORECASE)
_NOT_PLAIN = re.compile(r"[^-+.0-9eE\s]")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_COUNTS = {"ncols": 0, "cols": 0, "nrows": 1, "rows": 1}


def is_text_grid(start: bytes) -> bool:
    """Whether a file that starts so is a grid of ESRI or of GRASS, in any encoding."""
    return bool(_FIRST_WORD.match(start.replace(b"\0", b"")))


def copy_grid(path: Path, copy: Path) -> None:
    """Write the grid in ASCII, with decimal points, and `nan` for every word that means no data."""
    lines = read_text(path, _MAX_BYTES).split("\n")
    length = next((i for i, line in enumerate(lines) if not _is_heading(line)), len(lines))
    header = [_NO_DATA.sub("nan", line.strip()).replace(",", ".") for line in lines[:length]]
    rows = [_row(path, number, line) for number, line in enumerate(lines[length:], length + 1)]
    _check_count(path, header, sum(count for _, count in rows))
    _check_commas(path, lines[length:])
    with open(copy, "w", encoding="ascii", errors="replace") as file:
        file.writelines(f"{line}\n" for line in (*header, *(row for row, _ in rows)) if line)


def _is_heading(line: str) -> bool:
    words = line.split(maxsplit=1)
    return not words or (words[0][0].isalpha() and not _NO_DATA.match(words[0]))


def _row(path: Path, number: int, line: str) -> tuple[str, int]:
    """A line of the body as GDAL needs it, and the number of its cells."""
    if _NOT_PLAIN.search(line):
        line = _NO_DATA.sub("nan", line).replace(",", ".")
    cells = line.split()
    try:
        for _ in map(float, cells):
            pass
    except ValueError as error:
        raise InputError(
            f"{path}, line {number}: {str(error).rpartition(': ')[2][:40]} is not a number. "
            "Separate the cells by spaces, and mark no data with NODATA_value or NA."
        ) from None
    # GDAL takes a first line that starts with a letter for one more heading.
    return " " + " ".join(cells) if cells else "", len(cells)


def _check_count(path: Path, header: list[str], cells: int) -> None:
    pairs = (line.replace(":", " ").lower().split() for line in header)
    counts = {_COUNTS[each[0]]: each[-1] for each in pairs if each and each[0] in _COUNTS}
    if len(counts) < 2 or not all(each.isdecimal() for each in counts.values()):
        raise InputError(f"{path} needs whole numbers for ncols and nrows. Mend its header.")
    if cells != (wanted := math.prod(map(int, counts.values()))):
        raise InputError(
            f"{path} has {cells:,} cells, and its header says {wanted:,}, so it is damaged or cut "
            "off. Copy or export it again."
        )


def _check_commas(path: Path, lines: list[str]) -> None:
    """Decimals of three digits are told from thousands by any cell that cannot be the latter."""
    cells = (cell for line in lines if "," in line for cell in line.split() if "," in cell)
    first = next(cells, None)
    if not (first and _THOUSANDS.fullmatch(first) and all(map(_THOUSANDS.fullmatch, cells))):
        return
    if any(re.search(r"(?<!\S)\d{1,3}(\.\d*)?(?!\S)", line) for line in lines):
        raise InputError(
            f"{path}: the comma in {first} may mark decimals or thousands. Write the numbers "
            "with a decimal point and no commas."
        )
