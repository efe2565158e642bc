"""A table with named columns, from a CSV file as people and spreadsheets save it."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice
from pathlib import Path

from fe_refuge.support.errors import InputError, suggestion
from fe_refuge.support.text import decode, read_bytes

_MAX_BYTES = 2**27
_SEPARATORS = (",", ";", "\t", "|", " ")
_TITLE_ROWS = 50
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u2060]")

type Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Sheet:
    path: Path
    separator: str
    lines: Sequence[int]
    """The line of the file on which each row begins."""
    columns: Mapping[str, Sequence[str]]
    """The trimmed cells of each known column that the file has."""
    warnings: tuple[str, ...]

    def fault(self, row: int, text: str) -> InputError:
        return _fault(self.path, self.lines[row], text)


def read_sheet(path: Path, required: Sequence[str], optional: Collection[str] = ()) -> Sheet:
    """The rows below the header, which is the first row to name the `required` columns."""
    data = read_bytes(path, _MAX_BYTES)
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{path} is a workbook or an archive, not text. Save the sheet as CSV.")
    text = _INVISIBLE.sub("", decode(data, path))
    separator, (line, header) = _find_header(path, text, required)
    places, warnings = _match(path, line, header, [*required, *optional])
    # The header comes again where two files were joined.
    rows = [row for row in _rows(path, text, separator, line - 1) if row[1] != header]
    for row in rows:
        _check_width(path, row, header, max(places.values()) + 1)
    columns = {name: [cells[place] for _, cells in rows] for name, place in places.items()}
    return Sheet(path, separator, [line for line, _ in rows], columns, warnings)


def _fault(path: Path, line: int, text: str) -> InputError:
    return InputError(f"{path}, line {line}: {text}")


def _rows(path: Path, text: str, separator: str, skipped: int) -> Iterator[Row]:
    """The rows after `skipped` lines that are neither empty nor a remark behind '#'."""
    # Strictness catches an open quote that would swallow rows, but also blanks after a closed one.
    blanks = re.compile(f'" +(?=[{separator}\\n]|$)' if separator != " " else '" +$')
    lines = (blanks.sub('"', each) for each in islice(io.StringIO(text), skipped, None))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = skipped + 1
    try:
        for raw in reader:
            cells = [" ".join(cell.split()) for cell in raw]
            if any(cells) and not (cells[0].startswith("#") and _is_remark(cells)):
                yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise _fault(path, line, "quotation marks must enclose a whole cell. Mend them.") from error


def _is_remark(cells: list[str]) -> bool:
    """A patch may be called '#3', and then its row has further cells."""
    return cells[0] == "#" or cells[0].startswith("# ") or not any(cells[1:])


def _find_header(path: Path, text: str, required: Sequence[str]) -> tuple[str, Row]:
    best: tuple[int, int, list[str]] = (0, 0, [])
    lines = (each for each in enumerate(io.StringIO(text), 1) if re.search(r"\w", each[1]))
    for line, content in islice(lines, _TITLE_ROWS):
        for separator in _SEPARATORS:
            raw = next(csv.reader([content[:10_000]], delimiter=separator, skipinitialspace=True))
            cells = [" ".join(cell.split()) for cell in raw]
            found = len(set(required) & {cell.casefold() for cell in cells})
            # A title is words between spaces too, and may well have 'name' among them.
            if separator == " " and cells[0].casefold() not in required:
                continue
            if found == len(required):
                return separator, (line, cells)
            if found > best[0]:
                best = (found, line, cells)
    found, line, cells = best
    needed = f"The header must name the column{'s' * (len(required) > 1)} {', '.join(required)}."
    if not found:
        raise InputError(f"{path}: found no header. {needed}")
    missing = next(name for name in required if name not in map(str.casefold, cells))
    raise _fault(path, line, f"there is no column '{missing}' among {', '.join(cells)}. {needed}")


def _match(
    path: Path, line: int, header: list[str], known: list[str]
) -> tuple[dict[str, int], tuple[str, ...]]:
    """The place of each known column, and a warning for each of the others."""
    places: dict[str, int] = {}
    warnings = []
    for place, title in enumerate(header):
        alike = [name for name in dict.fromkeys(known) if name.casefold() == title.casefold()]
        names = [title] if title in alike else alike
        if len(names) > 1:
            raise _fault(path, line, f"'{title}' may mean {' or '.join(names)}. Match its case.")
        if names and names[0] in places:
            raise _fault(path, line, f"the column '{names[0]}' comes twice. Remove one.")
        if names:
            places[names[0]] = place
        elif near := _nearest(title, known):
            raise _fault(
                path,
                line,
                f"the column '{title}' is unknown. {suggestion(near, known)} If it is only a "
                "note, give it a name unlike these.",
            )
        elif title:
            warnings.append(f"{path}: the column '{title}' is not used. Known: {', '.join(known)}.")
    return places, tuple(warnings)


def _nearest(title: str, known: list[str]) -> str | None:
    """The known name that `title` misspells, or to which it adds a unit, as in 'size (ha)'."""
    folded = {name.casefold(): name for name in known}
    word = re.split(r"\s*[(\[]", title.casefold())[0].replace("o", "0")
    blurred = {name.replace("o", "0"): name for name in folded}  # RO for R0
    near = get_close_matches(word, blurred, n=1, cutoff=0.75)
    return folded[blurred[near[0]]] if near else None


def _check_width(path: Path, row: Row, header: list[str], needed: int) -> None:
    """Refuse cells beyond the header's last name, and fill in those left off the end."""
    line, cells = row
    named = max(place for place, title in enumerate(header) if title) + 1
    if any(cells[named:]):
        raise _fault(
            path,
            line,
            f"the row has more cells than the header's {named}. Put quotes around a name or a "
            "number with a comma in it, and give every column a name.",
        )
    cells.extend([""] * (needed - len(cells)))
