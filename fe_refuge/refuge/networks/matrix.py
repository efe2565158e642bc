"""A square matrix of rates or distances, as a sheet with a row for each of its cells."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fe_refuge.refuge.networks.cells import Row, TextTable, filled
from fe_refuge.refuge.networks.names import composed, matched
from fe_refuge.refuge.networks.numbers import read_numbers
from fe_refuge.refuge.networks.sheet import Sheet, rows_without_header
from fe_refuge.refuge.networks.spelling import NUMBER, is_fraction, is_summary, is_value
from fe_refuge.refuge.networks.totals import is_sum
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import InputError

# Detours through this many patches tell distances from rates well enough.
_DETOURS = 20


@dataclass(frozen=True)
class _Square:
    separator: str
    names: Sequence[str]
    rows: Sequence[Row]
    """In the order of `names`, and without them."""
    by_order: bool = False
    """Whether the file has no names, so that only the order ties it to the patches."""


def read_matrix(table: TextTable, name: str, patches: Sequence[str] | None) -> Sheet | None:
    """The columns from, to and `name`, or None if the table is no matrix."""
    square = _of_numbers(table, name, patches) or _with_names(table, patches)
    if square is None:
        return None
    count = len(square.names)
    for line, cells in square.rows:
        if any(cells[count:]):
            raise table.fault(
                line, f"the row has more than the matrix's {count} values. Remove the others."
            )
    sheet = Sheet(
        table.path,
        square.separator,
        [line for line, _ in square.rows for _ in range(count)],
        {
            "from": [each for each in square.names for _ in range(count)],
            "to": list(square.names) * count,
            name: [cell for _, cells in square.rows for cell in _padded(cells, count)],
        },
    )
    values = read_numbers(sheet, [name], infinite=True)[name].reshape(count, count)
    if square.by_order and patches is not None:
        sheet = sheet.warned("the matrix has no names, and is read in the order of the patches.")
    if is_summary(square.names[-1]) and square.names[-1] not in (patches or ()):
        sheet, values = _without_margins(sheet, values), values[:-1, :-1]
    if name == "rate" and _is_metric(values):
        return sheet.warned(
            "the matrix is read as rates, but looks like distances. If it holds those, set "
            'refuge.kernel, as in "exp(-distance/2)".'
        )
    return sheet


def _padded(cells: list[str], count: int) -> list[str]:
    return (cells + [""] * count)[:count]


def _of_numbers(table: TextTable, name: str, patches: Sequence[str] | None) -> _Square | None:
    """A bare matrix, or Circuitscape's, whose first row and column number the patches."""
    if re.search(r'^[^#\n]*"', table.text, re.MULTILINE):
        return None
    separator, rows = rows_without_header(table)
    count = len(rows)
    if count < 2 or any(len(cells) != count or not all(map(is_value, cells)) for _, cells in rows):
        return None
    top, side = rows[0][1], [cells[0] for _, cells in rows]
    # A list of three links is square too, but its first row is not its first column.
    if not top[0] or (count == 3 and top != side):
        return None
    if not _is_numbered(table, rows, patches):
        return _by_order(table, separator, rows, patches)
    if name == "rate":
        raise InputError(
            f"{table.path} is laid out like Circuitscape's resistances, which are not rates. Set "
            'refuge.kernel, as in "1/distance". If they are rates, empty the first cell.'
        )
    return _Square(separator, side[1:], [(line, cells[1:]) for line, cells in rows[1:]])


def _is_numbered(table: TextTable, rows: Sequence[Row], patches: Sequence[str] | None) -> bool:
    top = rows[0][1][1:]
    whole = all(NUMBER.fullmatch(cell) and not is_fraction(cell) for cell in top)
    side = [cells[0] for _, cells in rows[1:]]
    if not whole or len(set(top)) < len(top) or list(matched(top, side).values()) != side:
        return False
    if patches is not None and len(patches) != len(rows):
        return True
    if patches is not None and len(matched(top, patches)) < len(top):
        return False
    if len(top) > 2 and any(is_fraction(cell) for _, cells in rows for cell in cells):
        return True
    raise table.fault(
        rows[0][0],
        "this row may hold values or the numbers of the patches. Name the rows and columns of "
        "the matrix, and leave its first cell empty.",
    )


def _by_order(
    table: TextTable, separator: str, rows: Sequence[Row], patches: Sequence[str] | None
) -> _Square:
    if patches is not None and len(patches) != len(rows):
        raise InputError(
            f"{table.path}: the matrix has {len(rows)} rows and no names, and there are "
            f"{len(patches)} patches. Name its rows and columns, or give a row for each patch."
        )
    return _Square(separator, patches or _counted("", len(rows)), rows, by_order=True)


def _counted(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{number}" for number in range(1, count + 1)]


def _with_names(table: TextTable, patches: Sequence[str] | None) -> _Square | None:
    """A matrix below a header that names its columns."""
    for separator, (line, header) in table.first_rows():
        margin = next((place for place, cell in enumerate(header) if cell), len(header))
        titles = filled(header)[margin:]
        if len(titles) < 2 or len(set(titles[1:])) < len(titles) - 1:
            continue
        rows = table.peek(separator, line + 1, len(titles) + 1)
        margin = min((_margin(cells) for _, cells in rows), default=0) if margin else 0
        rows = [(line, cells[margin:]) for line, cells in rows]
        if not all(is_value(cell) for _, cells in rows for cell in cells[1:]):
            continue
        # The corner is empty or absent, or else it has a word of its own.
        for columns in (titles, titles[1:]):
            if len(columns) > 1 and (square := _named_both_ways(separator, columns, rows)):
                return square
        if header[0] and len(rows) == len(titles) and _is_plain_square(rows):
            if titles == _counted("V", len(rows)) and titles[0] not in (patches or ()):
                return _by_order(table, separator, rows, patches)
            return _Square(separator, titles, rows)
    return None


def _margin(cells: list[str]) -> int:
    return next(place for place, cell in enumerate(cells) if cell)


def _is_plain_square(rows: Sequence[Row]) -> bool:
    """With no names for the rows, only its symmetry tells a matrix from three columns of links."""
    count = len(rows)
    if any(not is_value(cells[0]) or len(cells) < count for _, cells in rows):
        return False
    return count > 3 or filled(rows[0][1]) == filled([cells[0] for _, cells in rows])


def _named_both_ways(separator: str, columns: list[str], rows: Sequence[Row]) -> _Square | None:
    """Each column has a row of its name, in any order."""
    by_name = {composed(cells[0]): (line, cells[1:]) for line, cells in rows}
    if not len(by_name) == len(rows) == len(columns):
        return None
    if columns == _counted("V", len(columns)) and "V1" not in by_name:
        return _Square(separator, list(by_name), list(by_name.values()))
    columns = list(map(composed, columns))
    spellings = {_as_r_title(each): each for each in by_name} | matched(columns, by_name)
    names = [spellings.get(each, "") for each in columns]
    if set(names) != set(by_name):
        return None
    return _Square(separator, names, [by_name[each] for each in names])


def _as_r_title(name: str) -> str:
    """R makes identifiers of a data frame's titles: 1 becomes X1, and a space a point."""
    return "X" * (not name[:1].isalpha()) + re.sub(r"[^\w.]", ".", name)


def _without_margins(sheet: Sheet, values: Floats) -> Sheet:
    label, count = sheet.columns["to"][-1], len(values)
    if not is_sum(float(np.nansum(values[-1, :-1])), values[:-1, :-1]):
        raise sheet.fault(
            -1,
            f"'{label}' reads like a row of totals, but is not the sum of the other rows. Remove "
            "its row and column, or rename it if it is a patch.",
        )
    margins = [*range(count - 1, count**2, count), *range(count**2 - count, count**2)]
    return sheet.without(margins).warned(f"the row and column '{label}' are totals, and left out.")


def _is_metric(values: Floats) -> bool:
    """Whether no detour is shorter than the direct way, which few tables of rates obey."""
    both = np.fmax(values, values.T)
    np.fill_diagonal(both, 0)
    apart = both[~np.eye(len(both), dtype=bool)]
    if len(both) < 3 or not (np.isfinite(apart) & (apart > 0)).all() or not np.ptp(apart):
        return False
    return all((both <= 1.01 * (via[:, None] + via)).all() for via in both[:_DETOURS])
