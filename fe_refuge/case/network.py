"""The keys of [refuge] that turn users' tables into a network."""

from typing import Annotated

from pydantic import PlainValidator

from fe_refuge.case.expression import in_variables
from fe_refuge.case.table import count, shown
from fe_refuge.support.errors import InputError


def _kernel(value: object) -> str:
    example = 'Give an expression in distance, such as "exp(-distance/2)".'
    if not isinstance(value, str):
        raise InputError(f"{shown(value)} is not in quotes. {example}")
    return in_variables(value, ["distance"], example)


def _column(value: object) -> str | int:
    if isinstance(value, str) and value.strip():
        return value
    if isinstance(value, int):
        return count(value)
    raise InputError(
        f"must be a column's title, or in a file with no header its number, not {shown(value)}."
    )


Kernel = Annotated[str, PlainValidator(_kernel)]
Columns = dict[str, Annotated[str | int, PlainValidator(_column)]]
