"""The keys that say how the pixels of a raster are read."""

import math
from collections.abc import Mapping
from typing import Annotated

from pydantic import BeforeValidator, PlainValidator

from fe_refuge.case.expression import in_variables, names, parse
from fe_refuge.case.table import LARGEST, KeyedError, count, finite, shown
from fe_refuge.support.errors import InputError

VALUE, OTHER = "value", "other"


def _band(value: object) -> int | str:
    if isinstance(value, str):
        return count(int(value)) if value.isdecimal() else value
    if value == 0:
        raise InputError("bands are counted from 1. Write band = 1 for the first.")
    return count(value)


def _marks(value: object) -> tuple[float, ...] | None:
    """NaN and numbers near the end of a float's range always mean no data, so they are left out."""
    if value is None:
        return None
    given = value if isinstance(value, list | tuple) else [value]
    usual = [
        each
        for each in given
        if not (isinstance(each, float) and (math.isnan(each) or abs(each) > LARGEST))
    ]
    return tuple(map(finite, usual)) if usual or not given else None


def _formula(text: object) -> str:
    if not isinstance(text, str):
        raise InputError(
            f'must be an expression in quotes, such as "1 + value", not {shown(text)}.'
        )
    in_variables(text, [VALUE], f"Write '{VALUE}' for the pixel's number.")
    if VALUE not in names(parse(text)):
        raise InputError(f"this does not use the pixel's number. Write '{VALUE}' for it.")
    return text


def _classes(table: object) -> dict[str, float]:
    if not isinstance(table, Mapping) or not table:
        raise InputError(
            f"must be a table such as {{ 41 = 1.0, other = 3.0 }}, not {shown(table)}."
        )
    classes: dict[str, float] = {}
    for key, value in table.items():
        name = OTHER if key == OTHER else _code(key)
        if name in classes:
            raise KeyedError("this class is listed twice. Remove one.", str(key))
        if isinstance(value, Mapping):
            raise KeyedError('a class with a point needs quotes, as in "1.5" = 2.0.', str(key))
        try:
            classes[name] = finite(value)
        except InputError as error:
            raise KeyedError(str(error), str(key)) from None
    return classes


def _code(key: object) -> str:
    try:
        return f"{finite(float(str(key))):.15g}"
    except (ValueError, InputError):
        raise KeyedError(
            f"a class is the number that its pixels hold, or '{OTHER}' for all the rest.", str(key)
        ) from None


BandKey = Annotated[int | str, PlainValidator(_band)]
NoData = Annotated[tuple[float, ...] | None, PlainValidator(_marks)]
"""Stored numbers that mark no data. If it is empty, none is suspected of that."""
Formula = Annotated[str, BeforeValidator(_formula)]
Classes = Annotated[dict[str, float], PlainValidator(_classes)]
