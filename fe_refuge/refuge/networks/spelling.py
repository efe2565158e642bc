"""What a cell may hold: a number, a mark for a missing one, or the label of a row of totals."""

import re
from collections.abc import Sequence
from itertools import pairwise

NUMBER = re.compile(r"[-+−]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+−]?[0-9]+)?")
THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
"""A number whose mark may stand before decimals or between thousands."""

# Not Excel's #N/A, which tells of a look-up that failed.
_MISSING = frozenset(("", "na", "n/a", "<na>", "nan", "null", "none"))
_SUMMARY = re.compile(
    r"(.* )?(sub-?)?totals?( .*)?|sum|all|overall|mean|average"
    r"|summe|gesamt(summe|ergebnis)?|somme|suma|soma|totaal|totale"
)


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_infinite(cell: str) -> bool:
    return cell.casefold() in ("inf", "infinity")


def is_value(cell: str) -> bool:
    """Whether a column of numbers may hold the cell."""
    return bool(NUMBER.fullmatch(cell)) or is_missing(cell) or is_infinite(cell)


def is_fraction(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) and re.search(r"[.,]0*[1-9]|[eE]-0*[1-9]", cell))


def is_summary(cell: str) -> bool:
    return bool(_SUMMARY.fullmatch(cell.casefold().strip(" :.*=()")))


def holds_words(cells: Sequence[str]) -> bool:
    """Whether a column is one of notes, and not of numbers with a unit or a slip."""
    return not all(map(is_value, cells)) and not any(re.match(r"\W*[0-9]", each) for each in cells)


def are_row_numbers(cells: Sequence[str]) -> bool:
    """Whether the cells count upward, perhaps with gaps where rows were filtered out."""
    if not all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells):
        return False
    return all(one < other for one, other in pairwise(map(int, cells)))
