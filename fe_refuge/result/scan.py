"""The answer of `scan`."""

from dataclasses import dataclass
from typing import Any

from fe_refuge.result.answer import Answer

type Row = dict[str, Any]


@dataclass(frozen=True)
class Effort:
    """The arguments of `lifetime`."""

    precision: float
    seed: int
    budget: float


@dataclass(frozen=True, kw_only=True)
class Rows(Answer):
    command = "scan"

    keys: tuple[str, ...]
    rows: tuple[Row, ...]
    """Each has the keys' values, and what the command returns or else an error's `message`."""
    target: Row | None = None
    """Such a row, at the value of the key that reaches the target."""
    lifetime: Effort | None = None
    """If the rows come from `lifetime` rather than `solve`."""
    fingerprint: str
    """Of the case and its files, so that rows of different cases are never mixed."""
