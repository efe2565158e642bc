"""The table of patches."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from fe_refuge.refuge.networks.cells import TextTable, filled
from fe_refuge.refuge.networks.header import Wanted, find_header, how_to_rename, no_header
from fe_refuge.refuge.networks.names import listing, names_in
from fe_refuge.refuge.networks.numbers import read_numbers, refuse
from fe_refuge.refuge.networks.sheet import Sheet, numbered_sheet, numeric_width, sheet_below
from fe_refuge.refuge.networks.spelling import are_row_numbers, is_fraction
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import InputError

OWN_COLUMNS = ("size", "loss", "x", "y")
"""Those that are not keys of the model."""

_DEFAULTS = {"size": 1, "loss": 0}


def settable(parameters: Collection[str]) -> list[str]:
    """The columns of numbers that a table of patches may have."""
    return [*OWN_COLUMNS, "rate", "diffusion", *sorted(parameters)]


def patch_sheet(path: Path, parameters: Collection[str], renamed: Mapping[str, str | int]) -> Sheet:
    table, wanted = TextTable.read(path), Wanted(("name",), settable(parameters), renamed)
    if any(isinstance(each, int) for each in renamed.values()):
        sheet = numbered_sheet(table, wanted)
    elif found := find_header(table, wanted):
        sheet = sheet_below(table, *found, wanted)
    elif not renamed and numeric_width(table) == 2:
        sheet = numbered_sheet(table, replace(wanted, renamed={"name": 1, "size": 2}))
        sheet = sheet.warned("there is no header, so the two columns are read as name and size.")
    else:
        sheet = _named_by_rows(table, wanted)
    for name in ("name", *OWN_COLUMNS):
        if name in parameters and name in sheet.columns:
            raise InputError(
                f"{path}: the column '{name}' may mean the patch's own {name} or the "
                "model's parameter. Rename the parameter."
            )
    return sheet


def _named_by_rows(table: TextTable, wanted: Wanted) -> Sheet:
    """R and pandas keep the names in a first column with no title."""
    for separator, (line, titles) in table.first_rows():
        if "name" in wanted.renamed or not wanted.found_among(titles, wanted.optional):
            continue
        if titles[0]:
            # Without R's quotes, the title that is missing might be any.
            below = table.peek(separator, line + 1, 1)
            longer = [len(cells) - len(filled(titles)) for _, cells in below] == [1]
            if not (longer and table.line(line).startswith('"')):
                continue
        sheet = sheet_below(table, separator, (line, titles), wanted)
        if any(names := sheet.notes.get("", ())):
            _refuse_other_names(sheet)
            return replace(sheet, columns={**sheet.columns, "name": names})
    raise no_header(
        table, wanted, "With no header, give their numbers, as columns = { name = 1, size = 2 }."
    )


def _refuse_other_names(sheet: Sheet) -> None:
    """Rows counted from 0 beside an 'id' counted from 1 would shift every link."""
    rows = sheet.notes[""]
    for title, cells in sheet.notes.items():
        distinct = len(set(cells)) == len(cells) and not any(map(is_fraction, cells))
        if distinct and cells != rows and are_row_numbers(rows):
            raise InputError(
                f"{sheet.path} has no column 'name', and the links may mean the numbers of the "
                f"rows or the column '{title}'. {how_to_rename('name', title)}"
            )


def patch_names(sheet: Sheet) -> list[str]:
    rows: dict[str, int] = {}
    for row, name in enumerate(names_in(sheet, "name")):
        if (first := rows.setdefault(name, row)) != row:
            raise sheet.fault(
                row,
                f"the patch '{name}' is on line {sheet.lines[first]} too. Rename or remove one.",
            )
    return list(rows)


def patch_values(sheet: Sheet, parameters: Collection[str]) -> dict[str, Floats]:
    """The columns of numbers, with NaN where a patch sets none."""
    values = read_numbers(sheet, settable(parameters))
    if "y" in values and "x" not in values:
        raise InputError(f"{sheet.path} has a column 'y' but no 'x'. Give both, or x alone.")
    for name, column in values.items():
        if name in ("x", "y"):
            refuse(sheet, name, np.isnan(column), "Give every patch a place, or none.")
        elif name in ("size", "rate"):
            refuse(sheet, name, column <= 0, "It must be positive.")
        elif name in ("loss", "diffusion"):
            refuse(sheet, name, column < 0, "It cannot be negative: give 0 or more.")
    return values


def unmeasured(sheet: Sheet, values: Mapping[str, Floats]) -> list[str]:
    """NA, or a gap in a column made for another use, means 'not known' and not 'the default'."""
    warnings = []
    for name in sorted(_DEFAULTS.keys() & values.keys()):
        foreign = sheet.title(name).casefold() != name
        rows = [
            row
            for row in np.flatnonzero(np.isnan(values[name])).tolist()
            if foreign or sheet.columns[name][row]
        ]
        if rows:
            patches = listing([sheet.columns["name"][row] for row in rows])
            warnings.append(
                f"{sheet.path}: '{sheet.title(name)}' is missing for {patches}, and counts as "
                f"{_DEFAULTS[name]}. Fill it in if that is not meant."
            )
    return warnings
