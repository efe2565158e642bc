"""A network from a CSV file of links, and perhaps one of patches."""

import unicodedata
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from fe_refuge.refuge.networks.network import Network
from fe_refuge.refuge.networks.numbers import read_numbers
from fe_refuge.refuge.networks.sheet import Sheet, read_sheet
from fe_refuge.support.arrays import Flags, Floats, Ints
from fe_refuge.support.errors import InputError, suggestion

_OWN_COLUMNS = ("size", "loss", "x", "y")


def read_network(links: Path, patches: Path | None, parameters: Collection[str]) -> Network:
    """Links have the columns from, to and rate, and go both ways.

    Patches have a name, and any of size, loss, x, y, rate, diffusion and the `parameters`.
    Without a file of patches, they are those that the links name, of size 1 and with no loss.
    """
    link_sheet = read_sheet(links, ("from", "to", "rate"))
    ends = list(zip(_names(link_sheet, "from"), _names(link_sheet, "to"), strict=True))
    warnings = link_sheet.warnings
    if patches is None:
        names = list(dict.fromkeys(name for pair in ends for name in pair))
        values: dict[str, Floats] = {}
        warnings += _lookalikes(links, names)
    else:
        settable = [*_OWN_COLUMNS, "rate", "diffusion", *parameters]
        patch_sheet = read_sheet(patches, ("name",), settable)
        names, values = _patch_names(patch_sheet), _patch_values(patch_sheet, settable, parameters)
        warnings += patch_sheet.warnings + _unlinked(patches, names, ends)
    if not names:
        raise InputError(f"{patches or links} has no rows below its header. List the patches.")
    places = [values[axis] for axis in "xy" if axis in values]
    return Network(
        names=tuple(names),
        sizes=np.nan_to_num(values.get("size", np.ones(len(names))), nan=1.0),
        links=_links(link_sheet, ends, names, patches),
        rates=_link_rates(link_sheet),
        losses=np.nan_to_num(values.get("loss", np.zeros(len(names)))),
        leaks=np.zeros(len(names)),
        points=np.column_stack(places) if places else None,
        columns={name: each for name, each in values.items() if name not in _OWN_COLUMNS},
        warnings=warnings,
    )


def _names(sheet: Sheet, column: str) -> list[str]:
    # An accent may be part of its letter in one file, and a character of its own in the other.
    names = [unicodedata.normalize("NFC", cell) for cell in sheet.columns[column]]
    if "" in names:
        raise sheet.fault(
            names.index(""), f"the column '{column}' is empty. Name a patch, or remove the row."
        )
    return names


def _lookalikes(path: Path, names: Sequence[str]) -> tuple[str, ...]:
    """With no list of patches to check against, a slip in a name makes a new patch."""
    first: dict[str, str] = {}
    return tuple(
        f"{path}: '{other}' and '{name}' count as two patches. If they are one, spell them alike."
        for name in names
        if (other := first.setdefault(_plain(name), name)) != name
    )


def _plain(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip(".,;:*'")


def _unlinked(path: Path, names: Sequence[str], ends: Sequence[tuple[str, str]]) -> tuple[str, ...]:
    """Such patches are allowed, but a row of totals looks just like one."""
    linked = {name for pair in ends for name in pair}
    alone = [f"'{name}'" for name in names if name not in linked]
    if not (alone and linked):
        return ()
    listing = ", ".join(alone[:5]) + (f" and {len(alone) - 5} more" if len(alone) > 5 else "")
    return (f"{path}: no link leads to {listing}. Such a patch counts as a separate part.",)


def _patch_names(sheet: Sheet) -> list[str]:
    rows: dict[str, int] = {}
    for row, name in enumerate(_names(sheet, "name")):
        if (first := rows.setdefault(name, row)) != row:
            raise sheet.fault(
                row,
                f"the patch '{name}' is on line {sheet.lines[first]} too. Rename or remove one.",
            )
    return list(rows)


def _patch_values(
    sheet: Sheet, settable: Sequence[str], parameters: Collection[str]
) -> dict[str, Floats]:
    for name in ("name", *_OWN_COLUMNS):
        if name in parameters and name in sheet.columns:
            raise InputError(
                f"{sheet.path}: the column '{name}' may mean the patch's own {name} or the "
                "model's parameter. Rename the parameter."
            )
    values = read_numbers(sheet, settable)
    if "y" in values and "x" not in values:
        raise InputError(f"{sheet.path} has a column 'y' but no 'x'. Give both, or x alone.")
    for name, column in values.items():
        if name in ("x", "y"):
            _refuse(sheet, name, np.isnan(column), "Give every patch a place, or none.")
        elif name in ("size", "rate"):
            _refuse(sheet, name, column <= 0, "It must be positive.")
        elif name in ("loss", "diffusion"):
            _refuse(sheet, name, column < 0, "It cannot be negative: give 0 or more.")
    return values


def _link_rates(sheet: Sheet) -> Floats:
    rates = read_numbers(sheet, ["rate"])["rate"]
    _refuse(sheet, "rate", np.isnan(rates), "Give every link a rate.")
    _refuse(sheet, "rate", rates < 0, "It cannot be negative: give 0 or more.")
    return rates


def _refuse(sheet: Sheet, column: str, faulty: Flags, remedy: str) -> None:
    if faulty.any():
        row = int(faulty.argmax())
        raise sheet.fault(row, f"'{column}' is {sheet.columns[column][row] or 'empty'}. {remedy}")


def _links(
    sheet: Sheet, ends: Sequence[tuple[str, str]], names: Sequence[str], patches: Path | None
) -> Ints:
    index: Mapping[str, int] = {name: place for place, name in enumerate(names)}
    rows: dict[frozenset[str], int] = {}
    for row, (one, other) in enumerate(ends):
        for name in (one, other):
            if name not in index:
                raise sheet.fault(
                    row, f"the patch '{name}' is not in {patches}. {suggestion(name, names)}"
                )
        if one == other:
            raise sheet.fault(row, f"the link joins '{one}' to itself. Remove it.")
        if (first := rows.setdefault(frozenset((one, other)), row)) != row:
            raise sheet.fault(
                row,
                f"the link between '{one}' and '{other}' is given twice, first on line "
                f"{sheet.lines[first]}. Links go both ways at one rate, and one-way links cannot "
                "be solved: give each pair once.",
            )
    return np.array([[index[name] for name in pair] for pair in ends], np.int64).reshape(-1, 2)
