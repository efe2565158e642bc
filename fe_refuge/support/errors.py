"""One family of exceptions. Each member carries the exit status of the command line."""

from collections.abc import Iterable
from difflib import get_close_matches


class RefugeError(Exception):
    """Base of every error that fe_refuge raises on purpose."""

    exit_status = 1


class MachineError(RefugeError):
    """The installation or the machine is at fault: no DOLFINx, no compiler, a full disk."""

    exit_status = 1


class InputError(RefugeError, ValueError):
    """The input is at fault. The message names the cause and the remedy."""

    exit_status = 2


class ConvergenceError(RefugeError):
    """A solver did not reach the tolerance, so there is no result."""

    exit_status = 3


class OutOfTime(BaseException):
    """The time limit is reached. Like an interrupt, it passes every fall-back."""


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the known name nearest to `name`, and lists the others."""
    names = [str(each) for each in known]
    if not names:
        return "There are none."
    folded = {each.lower(): each for each in names}
    nearest = get_close_matches(str(name).lower(), folded, n=1)
    listing = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    offer = f"Did you mean '{folded[nearest[0]]}'? " if nearest else ""
    return f"{offer}Known: {listing}."
