"""Rows of totals, which are neither patches nor links."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from fe_refuge.refuge.networks.names import composed
from fe_refuge.refuge.networks.numbers import read_numbers
from fe_refuge.refuge.networks.sheet import Sheet
from fe_refuge.refuge.networks.spelling import is_missing, is_summary
from fe_refuge.support.arrays import Floats

# A spreadsheet adds the exact values, and saves rounded ones.
_ROUNDING = 0.02
# The sum of fewer rows is too often met by chance.
_TELLING_ROWS = 3


def patches_without_totals(sheet: Sheet, numeric: Sequence[str], linked: Collection[str]) -> Sheet:
    """A row that a link leads to is a patch, whatever it is called."""
    names, values = sheet.columns["name"], read_numbers(sheet, numeric)
    lone = [row for row, name in enumerate(names) if composed(name) not in linked]
    labelled = [row for row in lone if is_summary(names[row]) or _has_label(sheet, row)]
    blank = [row for row in lone if is_missing(names[row])]
    # A total of the sizes is what does harm. Other columns may be averaged, or left empty.
    columns = [values["size"]] if "size" in values else list(values.values())
    totals = [
        row
        for row in sorted({*labelled, *blank})
        if any(_sums_up(each, row, labelled + blank, row in labelled) for each in columns)
        or (row in labelled and all(np.isnan(each[row]) for each in columns))
    ]
    for row in labelled:
        if row not in totals:
            raise sheet.fault(
                row,
                f"'{names[row]}' reads like a row of totals, but is not the sum of the other "
                "rows. Remove it, or rename it if it is a patch.",
            )
    if not totals and lone[-1:] == [len(names) - 1] and _ends_with_a_sum(values):
        raise sheet.fault(
            -1,
            f"'{names[-1]}' is as large as all the other patches together, like a row of totals. "
            "Remove it, or if it is a patch, move it up the table.",
        )
    return _dropped(sheet, totals)


def links_without_totals(sheet: Sheet, name: str) -> Sheet:
    """A total has a label or is the sum of the column `name`, and joins no two patches."""
    ends = list(zip(sheet.columns["from"], sheet.columns["to"], strict=True))
    nameless = [
        row
        for row, pair in enumerate(ends)
        if all(is_missing(end) or end == "-" or is_summary(end) for end in pair)
    ]
    totals = [row for row, label in enumerate(sheet.notes.get("", ())) if is_summary(label)]
    if nameless and name in sheet.columns:
        values = read_numbers(sheet, [name], infinite=True)[name]
        totals += [row for row in nameless if _sums_up(values, row, nameless + totals)]
    return _dropped(sheet, sorted(set(totals)))


def is_sum(total: float, parts: Floats, tolerance: float = _ROUNDING) -> bool:
    return total != 0 and math.isclose(total, np.nansum(parts), rel_tol=tolerance)


def _has_label(sheet: Sheet, row: int) -> bool:
    """pandas puts the label among the row names, and a sum of the names in their column."""
    notes = sheet.notes.values() if is_missing(sheet.columns["name"][row]) else ()
    cells = [each[row] for each in (*notes, sheet.notes.get("", ())) if each]
    return any(map(is_summary, cells))


def _sums_up(column: Floats, row: int, others: Sequence[int], or_mean: bool = False) -> bool:
    """Whether `row` has the sum of the rows that are not among `others`."""
    parts = np.delete(column, others)
    parts = parts[~np.isnan(parts)]
    return is_sum(column[row], parts) or (or_mean and is_sum(column[row] * len(parts), parts))


def _ends_with_a_sum(values: Mapping[str, Floats]) -> bool:
    """A row with a place of its own is a patch."""
    columns = [values[name] for name in ("size", "x", "y") if name in values]
    if "size" not in values or len(set(values["size"][:-1])) < _TELLING_ROWS:
        return False
    return not np.isnan(columns[0][-1]) and all(
        np.isnan(each[-1]) or is_sum(each[-1], each[:-1], 1e-9) for each in columns
    )


def _dropped(sheet: Sheet, rows: Sequence[int]) -> Sheet:
    for row in rows:
        sheet = sheet.warned(f"line {sheet.lines[row]} is a row of totals, and is left out.")
    return sheet.without(rows) if rows else sheet
