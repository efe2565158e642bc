"""The names of patches, which programs respell when they take them for numbers."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal

from fe_refuge.refuge.networks.sheet import Sheet
from fe_refuge.refuge.networks.spelling import THOUSANDS, is_missing

# An exponent needs its sign, as R and Excel write it: 1E2 may be a square of a grid.
_NUMERAL = re.compile(r"-?[0-9]{1,30}([.,][0-9]{0,30})?([eE]\+[0-9]{1,2})?")
_LISTED = 5


def names_in(sheet: Sheet, column: str) -> list[str]:
    names = [composed(cell) for cell in sheet.columns[column]]
    if "" in names:
        raise sheet.fault(
            names.index(""),
            f"the column '{sheet.title(column)}' is empty. Name a patch, or remove the row.",
        )
    return names


def composed(name: str) -> str:
    """An accent may be part of its letter in one file, and a character of its own in the other."""
    return unicodedata.normalize("NFC", name)


def matched(spellings: Iterable[str], names: Collection[str]) -> dict[str, str]:
    """For each spelling that has one, its patch: the same text, or else the same whole number."""
    known = set(names)
    by_number = defaultdict(list)
    for name in names:
        by_number[_whole_number(name, known)].append(name)
    found = {}
    for spelling in spellings:
        if spelling in known:
            found[spelling] = spelling
        elif (number := _whole_number(spelling, known)) is not None and len(by_number[number]) == 1:
            found[spelling] = by_number[number][0]
    return found


def merged(spellings: Sequence[str]) -> dict[str, str]:
    """With no list of patches, 2 and 2.0 are one. 02 may be meant as another, and stays so."""
    known = set(spellings)
    keys: dict[str, int | str] = {}
    for each in spellings:
        number = None if re.match("0[0-9]", each) else _whole_number(each, known)
        keys[each] = each if number is None else number
    shortest = {keys[each]: each for each in sorted(spellings, key=len, reverse=True)}
    return {each: shortest[keys[each]] for each in spellings}


def doubts(names: Sequence[str]) -> list[str]:
    """With no list of patches to check against, a slip in a name makes a new patch."""
    first: dict[Decimal | str, str] = {}
    return [
        f"'{other}' and '{name}' count as two patches. If they are one, spell them alike."
        for name in names
        if (other := first.setdefault(_plain(_ungrouped(name)), name)) != name
    ] + [
        f"'{name}' counts as a patch. If it stands for a missing name, remove its rows."
        for name in names
        if is_missing(name) or name == "#N/A"
    ]


def listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(f"'{name}'" for name in names[:_LISTED]) + more


def _whole_number(name: str, known: Collection[str]) -> int | None:
    if THOUSANDS.fullmatch(name) and ("," in name or name.replace(".", "") in known):
        return None
    number = _plain(name) if _NUMERAL.fullmatch(name) else name
    return int(number) if isinstance(number, Decimal) and number == int(number) else None


def _ungrouped(name: str) -> str:
    grouped = re.fullmatch(r"[1-9][0-9]{0,2}([.,' ][0-9]{3})+", name)
    return re.sub("[^0-9]", "", name) if grouped else name


def _plain(name: str) -> Decimal | str:
    if _NUMERAL.fullmatch(name):
        return Decimal(name.replace(",", "."))
    text = unicodedata.normalize("NFKC", name).casefold().strip(".,;:*'")
    return Decimal(text) if re.fullmatch("[0-9]+", text) else text
