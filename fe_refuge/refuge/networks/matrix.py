"""A square matrix of rates or distances, as a sheet with a row for each of its cells."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from fe_refuge.refuge.networks.cells import Row, TextTable, filled
from fe_refuge.refuge.networks.header import column
from fe_refuge.refuge.networks.names import composed, matched
from fe_refuge.refuge.networks.numbers import read_numbers
from fe_refuge.refuge.networks.sheet import Sheet, numeric_width, rows_without_header
from fe_refuge.refuge.networks.spelling import (
    NUMBER,
    holds_words,
    is_fraction,
    is_summary,
    is_value,
)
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
    remarks: Sequence[str] = ()


def read_matrix(table: TextTable, name: str, patches: Sequence[str] | None) -> Sheet | None:
    """The columns from, to and `name`, or None if the table is no matrix."""
    if _is_list_of_three(table):
        return None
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
        tuple(f"{table.path}: {each}" for each in square.remarks),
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


def _is_list_of_three(table: TextTable) -> bool:
    """A few links between numbered patches can pass for a matrix, but for its zero diagonal."""
    if numeric_width(table) != 3:
        return False
    rows = [cells for _, cells in rows_without_header(table)[1]]
    if len(rows) not in (3, 4) or len(rows[0]) < 3:
        return len(rows[0]) == 3
    diagonal = rows[-2][1:2] + rows[-1][2:]
    return any(float(cell.replace(",", ".").replace("−", "-")) for cell in diagonal)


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
        if len(titles := filled(header)[_margin(header) :]) < 2:
            continue
        rows = table.peek(separator, line + 1, len(titles) + 2)
        margin = min((_margin(cells) for _, cells in rows), default=0)
        rows = [(line, cells[margin:]) for line, cells in rows]
        if len(header) > margin and header[margin] and _is_plain_square(titles, rows):
            if titles == _counted("V", len(rows)) and titles[0] not in (patches or ()):
                return _by_order(table, separator, rows, patches)
            return _Square(separator, titles, rows)
        # The corner is empty or absent, or else it has a word of its own.
        for columns in (titles, titles[1:]):
            if square := _named_both_ways(separator, columns, rows):
                return square
        if not header[0] or not any(map(is_value, titles)):
            _refuse_stray_names(table, line, titles, rows)
        # A row of values is no title, so no later line is a header.
        as_wide = rows and len(filled(rows[0][1])) == len(titles)
        if as_wide and all(NUMBER.fullmatch(each) for each in titles[1:]):
            return None
    return None


def _margin(cells: list[str]) -> int:
    return next((place for place, cell in enumerate(cells) if cell), len(cells))


def _is_plain_square(titles: list[str], rows: Sequence[Row]) -> bool:
    """With no names for the rows, only its shape tells a matrix from a short list of links."""
    count = len(titles)
    if not len(set(titles)) == len(rows) == count:
        return False
    if not all(len(cells) >= count and all(map(is_value, cells)) for _, cells in rows):
        return False
    if any(any(cells[count:]) for _, cells in rows):
        return False
    diagonal = {cells[place] for place, (_, cells) in enumerate(rows)}
    symmetric = filled(rows[0][1]) == filled([cells[0] for _, cells in rows])
    return symmetric or (count > 3 and len(diagonal) == 1)


def _named_both_ways(separator: str, columns: list[str], rows: Sequence[Row]) -> _Square | None:
    """Each column has a row of its name, in any order. A last one of totals or notes need not."""
    remarks = []
    if rows and is_summary(label := rows[-1][1][0]) and label not in columns:
        remarks.append(f"the row '{label}' is left out.")
        rows = rows[:-1]
    spare = len(columns) == len(rows) + 1
    if spare and (is_summary(columns[-1]) or holds_words(column(rows, len(columns)))):
        remarks.append(f"the column '{columns[-1]}' is not used.")
        columns, rows = columns[:-1], [(line, cells[: len(columns)]) for line, cells in rows]
    by_name = {composed(cells[0]): (line, cells[1:]) for line, cells in rows}
    if not len(by_name) == len(rows) == len(columns) > 1:
        return None
    numbered = columns == _counted("V", len(columns)) and "V1" not in by_name
    names = list(by_name) if numbered else _rows_of_columns(columns, by_name)
    if set(names) != set(by_name):
        return None
    return _Square(separator, names, [by_name[each] for each in names], remarks=remarks)


def _rows_of_columns(columns: Sequence[str], rows: Collection[str]) -> list[str]:
    """The name of each column's row, or the column's own if it has none."""
    titles = list(map(composed, columns))
    loose = {spell(each).casefold(): each for spell in (_as_r_title, str) for each in rows}
    exact = matched(titles, rows)
    return [exact.get(each) or loose.get(each.casefold(), each) for each in titles]


def _refuse_stray_names(
    table: TextTable, line: int, titles: list[str], rows: Sequence[Row]
) -> None:
    """Name the fault in what is nearly a matrix."""
    labels = [composed(cells[0]) for _, cells in rows]
    names = _rows_of_columns(titles, labels)
    if 2 * len(set(names) & set(labels)) < len(titles):
        return
    remedy = "A matrix needs the same names for its rows and its columns, each once."
    for row, label in enumerate(labels):
        if label not in names or label in labels[:row]:
            raise table.fault(rows[row][0], f"the row '{label}' has no column of its own. {remedy}")
    stray = next((each for each in reversed(names) if each not in labels), names[-1])
    raise table.fault(line, f"the column '{stray}' has no row of its own. {remedy}")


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
