"""The numbers in a sheet, with a decimal point or a decimal comma."""

import math
from collections.abc import Iterable

import numpy as np

from fe_refuge.refuge.networks.sheet import Sheet
from fe_refuge.refuge.networks.spelling import NUMBER, THOUSANDS, is_infinite, is_missing
from fe_refuge.support.arrays import Flags, Floats


def read_numbers(sheet: Sheet, names: Iterable[str], infinite: bool = False) -> dict[str, Floats]:
    """Those of the columns `names` that the sheet has, with NaN for a missing value."""
    cells = {
        name: [cell.replace("−", "-") for cell in sheet.columns[name]]
        for name in names
        if name in sheet.columns
    }
    marks = _decimal_marks(sheet, [cell for column in cells.values() for cell in column])
    return {
        name: np.array(
            [
                math.inf
                if infinite and is_infinite(cell)
                else _number(sheet, row, name, cell, marks)
                for row, cell in enumerate(column)
            ]
        )
        for name, column in cells.items()
    }


def refuse(sheet: Sheet, name: str, faulty: Flags, remedy: str) -> None:
    """Raise for the first of the `faulty` cells in the column `name`."""
    if faulty.any():
        row = int(faulty.argmax())
        cell = sheet.columns[name][row]
        shown = f"{cell}, not a finite number" if cell and is_missing(cell) else cell or "empty"
        raise sheet.fault(row, f"'{sheet.title(name)}' is {shown}. {remedy}")


def _decimal_marks(sheet: Sheet, cells: list[str]) -> set[str]:
    """The marks that this file is seen to use for decimals: 0,25 shows it, and 1,250 does not."""
    clear = "".join(each for each in cells if not THOUSANDS.fullmatch(each))
    marks = {mark for mark in ".," if mark in clear}
    # Spreadsheets that write decimal commas do not separate cells by commas.
    return marks or ({"."} if sheet.separator == "," else set())


def _number(sheet: Sheet, row: int, name: str, cell: str, marks: set[str]) -> float:
    if is_missing(cell):
        return math.nan
    if not NUMBER.fullmatch(cell) or math.isinf(value := float(cell.replace(",", "."))):
        raise sheet.fault(
            row,
            f"'{cell[:40]}' in the column '{sheet.title(name)}' is not a finite number. Write it "
            "as in 1250.5 or 2e-3, with no unit and no mark between thousands. For no value, "
            "leave the cell empty or write NA.",
        )
    if THOUSANDS.fullmatch(cell) and marks != {cell[-4]}:
        whole = cell[:-4] + cell[-3:]
        raise sheet.fault(
            row,
            f"'{cell}' in the column '{sheet.title(name)}' is ambiguous: it may mean {value:g} or "
            f"{whole}. Write {cell}0 for the one or {whole} for the other.",
        )
    return value
