"""Doubts about the input that may explain a failure.

Warnings travel with a result, so a run that fails would lose the one that names its cause.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fe_refuge.support.errors import ConvergenceError, InputError

_NOTED: ContextVar[list[str]] = ContextVar("suspicions")


def suspect(doubts: Iterable[str]) -> None:
    """Keep `doubts` for any error that ends the enclosing `suspicions_in_errors`."""
    _NOTED.get([]).extend(doubts)


@contextmanager
def suspicions_in_errors() -> Iterator[None]:
    noted: list[str] = []
    token = _NOTED.set(noted)
    try:
        yield
    except (InputError, ConvergenceError) as error:
        if untold := [each for each in dict.fromkeys(noted) if each not in str(error)]:
            error.args = (f"{error} This may be the cause: {' '.join(untold)}",)
        raise
    finally:
        _NOTED.reset(token)
