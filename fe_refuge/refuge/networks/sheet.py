"""A table with named columns."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

from fe_refuge.refuge.networks.cells import Row, TextTable, filled
from fe_refuge.refuge.networks.header import Wanted, column, match_columns
from fe_refuge.refuge.networks.spelling import NUMBER, are_row_numbers, is_fraction, is_missing
from fe_refuge.support.errors import InputError

_NAME_COLUMNS = ("name", "from", "to")


@dataclass(frozen=True)
class Sheet:
    path: Path
    separator: str
    lines: Sequence[int]
    """The line of the file on which each row begins."""
    columns: Mapping[str, Sequence[str]]
    """The trimmed cells of each known column that the file has."""
    warnings: tuple[str, ...] = ()
    titles: Mapping[str, str] = field(default_factory=dict)
    """What the file calls the known columns."""
    notes: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The other columns, by title. Row names have an empty one."""

    def title(self, name: str) -> str:
        return self.titles.get(name, name)

    def fault(self, row: int, text: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {text}")

    def warned(self, text: str) -> "Sheet":
        return replace(self, warnings=(*self.warnings, f"{self.path}: {text}"))

    def without(self, rows: Collection[int]) -> "Sheet":
        kept = sorted(set(range(len(self.lines))) - set(rows))
        return replace(
            self,
            lines=[self.lines[row] for row in kept],
            columns={name: [each[row] for row in kept] for name, each in self.columns.items()},
            notes={name: [each[row] for row in kept] for name, each in self.notes.items()},
        )


def sheet_below(table: TextTable, separator: str, header: Row, wanted: Wanted) -> Sheet:
    """The rows below `header`, by column."""
    line, titles = header
    # The header comes again where two files were joined.
    rows = [row for row in table.rows(separator, line) if row[1] != titles and not _is_void(row)]
    shifted = _have_row_names(table, separator, header, rows, wanted)
    titles = [""] * shifted + titles
    places = match_columns(table, (line, titles), rows, wanted)
    for row in rows:
        _check_width(table, separator, (line, titles), row)
    others = [place for place in range(len(filled(titles))) if place not in places.values()]
    sheet = Sheet(
        table.path,
        separator,
        [line for line, _ in rows],
        {name: column(rows, place) for name, place in places.items()},
        titles={name: titles[place] for name, place in places.items()},
        notes={titles[place]: column(rows, place) for place in reversed(others)},
    )
    if shifted and not _begin_with_quotes(table, [header, *rows]):
        sheet = sheet.warned("the header is one name short, so each row begins with its number.")
    for title in filter(None, (titles[place] for place in others)):
        sheet = sheet.warned(f"the column '{title}' is not used. Known: {', '.join(wanted.known)}.")
    return sheet


def numbered_sheet(table: TextTable, wanted: Wanted) -> Sheet:
    """A file with no header, whose columns `wanted` gives by number."""
    places = {name: each - 1 for name, each in wanted.renamed.items() if isinstance(each, int)}
    if unnumbered := [name for name in (*wanted.required, *wanted.renamed) if name not in places]:
        raise InputError(
            f"{table.path}: columns by number are for a file with no header. Give "
            f"refuge.columns.{unnumbered[0]} a number too, or give them all by title."
        )
    separator, rows = rows_without_header(table)
    width = max((len(cells) for _, cells in rows), default=0)
    for line, cells in rows:
        if len(cells) < max(width, max(places.values()) + 1):
            raise table.fault(
                line,
                f"the row has only {len(cells)} cells. With no header, every row needs all the "
                "columns: check the row, and the numbers in refuge.columns.",
            )
    columns = {name: column(rows, place) for name, place in places.items()}
    return Sheet(table.path, separator, [line for line, _ in rows], columns)


def rows_without_header(table: TextTable) -> tuple[str, list[Row]]:
    """The separator, and the rows. A comma may be a decimal one, so it is tried late."""
    content = "\n".join(each for each in table.text.split("\n") if not each.startswith("#"))
    blank_separated = re.search(r"^[^ ,\n]+ +[^ ,\n]", content) and ", " not in content
    separator = next((each for each in ";\t|" if each in content), "")
    separator = separator or ("," if "," in content and not blank_separated else " ")
    rows = table.rows(separator, 1)
    return separator, [(line, filled(each) if separator in " \t" else each) for line, each in rows]


def numeric_width(table: TextTable) -> int | None:
    """The number of columns, if the file has nothing but numbers."""
    if re.search(r"^[^#\n]*[^\W\deE]", table.text, re.MULTILINE):
        return None
    _, rows = rows_without_header(table)
    numeric = all(NUMBER.fullmatch(cell) for _, cells in rows for cell in cells)
    return max((len(cells) for _, cells in rows), default=None) if numeric else None


def _is_void(row: Row) -> bool:
    """R writes an empty row as NA in every column. A lone NA may be a name."""
    return all(row[1]) and len(row[1]) > 1 and all(map(is_missing, row[1]))


def _have_row_names(
    table: TextTable, separator: str, header: Row, rows: Sequence[Row], wanted: Wanted
) -> bool:
    """Whether each row begins with a name that the header lacks, as R's write.table has it.

    A decimal comma or an untitled last column makes rows as long, so more must speak for it.
    """
    titles = filled(header[1])
    widths = [len(filled(cells)) - len(titles) for _, cells in rows]
    if max(widths, default=0) != 1 or any(len(cells) <= len(titles) for _, cells in rows):
        return False
    firsts = column(rows, 0)
    quoted, counted = _begin_with_quotes(table, [header, *rows]), are_row_numbers(firsts)
    if len(set(firsts)) < len(firsts) or not (quoted or counted):
        return False
    names = [
        cell
        for place, title in enumerate(titles, 1)
        if wanted.found_among([title], _NAME_COLUMNS)
        for cell in column(rows, place)
    ]
    if any(map(is_fraction, names)):
        return False
    return separator != "," or (quoted and counted) or not _may_have_decimal_commas(rows)


def _begin_with_quotes(table: TextTable, rows: Sequence[Row]) -> bool:
    return all(table.line(line).startswith('"') for line, _ in rows)


def _may_have_decimal_commas(rows: Sequence[Row]) -> bool:
    if any("." in cell and NUMBER.fullmatch(cell) for _, cells in rows for cell in cells):
        return False
    return any(
        (one + other).lstrip("-").isdecimal()
        for _, cells in rows
        for one, other in pairwise(cells[1:])
    )


def _check_width(table: TextTable, separator: str, header: Row, row: Row) -> None:
    """Refuse a row whose cells may have slipped into other columns."""
    (line, cells), named = row, len(filled(header[1]))
    if any(cells[named:]):
        mark = {",": "a comma", " ": "a space", "\t": "a tab"}.get(separator, f"'{separator}'")
        raise table.fault(
            line,
            f"the row has more cells than the header's {named}. Put quotes around a name or a "
            f"number with {mark} in it, and give every column a name, that of row names too.",
        )
    # pandas writes an empty cell between spaces as nothing at all.
    if separator == " " and len(cells) < named and _has_gap(table.line(line), named):
        raise table.fault(line, "two spaces may enclose an empty cell. Write NA in each that is.")


def _has_gap(line: str, width: int) -> bool:
    return "  " in line.strip() and line.count(" ") == width - 1
