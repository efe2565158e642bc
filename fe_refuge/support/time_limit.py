"""The time that an analysis may take, and the best estimate that it has when that is up."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import IntEnum, auto

from mpi4py import MPI

from fe_refuge.support.errors import ConvergenceError, OutOfTime
from fe_refuge.support.parallel import Comm, in_step

_log = logging.getLogger(__name__)


class Grade(IntEnum):
    """How near an estimate is to the answer. It replaces those that are no nearer."""

    ITERATE = auto()
    CANDIDATE = auto()
    MESH = auto()
    PART = auto()
    WHOLE = auto()
    SCAN = auto()


@dataclass
class _Limit:
    deadline: float
    estimate: str | None = None
    grade: Grade = Grade.ITERATE
    resumable: bool = False
    waits_for_progress: bool = False
    warned: bool = False


_LIMIT: ContextVar[_Limit | None] = ContextVar("time limit", default=None)


@contextmanager
def time_limit(comm: Comm, seconds: float | None) -> Iterator[None]:
    """After so many `seconds`, the next `check_time` ends the block with a ConvergenceError."""
    if seconds is None:
        yield
        return
    token = _LIMIT.set(limit := _Limit(time.monotonic() + seconds))
    try:
        yield
    except OutOfTime:
        raise ConvergenceError(comm.bcast(_message(limit, seconds))) from None
    finally:
        _LIMIT.reset(token)


def check_time(comm: Comm = MPI.COMM_SELF) -> None:
    """Raise OutOfTime on all ranks of `comm`, if the time is up on any. Collective.

    If other ranks would be left waiting for these, it does nothing.
    """
    if must_stop(comm):
        raise OutOfTime


def must_stop(comm: Comm) -> bool:
    """Whether `check_time` would raise, for a library's callback that cannot. Collective."""
    limit = _LIMIT.get()
    if limit is None or comm.size < in_step().size:
        return False
    is_up = time.monotonic() > limit.deadline
    if not limit.waits_for_progress:
        return bool(comm.allreduce(is_up, op=MPI.LOR))
    if is_up and not limit.warned:
        limit.warned = True
        _log.warning("The time is up, but this run goes on until it has got further than the last.")
    return False


def note_estimate(grade: Grade, text: str | None) -> None:
    """Keep `text`, such as "an action of 1.2", for the message at the limit. Rank 0's counts."""
    if (limit := _LIMIT.get()) and grade >= limit.grade:
        limit.grade, limit.estimate = grade, text


def note_resumable(resumed: bool) -> None:
    """The work is stored. A `resumed` run must add to it, or runs might stop at one place for ever.

    So it does not stop before `note_progress`.
    """
    if limit := _LIMIT.get():
        limit.resumable, limit.waits_for_progress = True, resumed


def note_progress() -> None:
    """There is work to store that no earlier run had done. Collective."""
    if limit := _LIMIT.get():
        limit.waits_for_progress = False


def _message(limit: _Limit, seconds: float) -> str:
    found = "There is no estimate yet."
    if limit.estimate:
        found = f"The best estimate so far, which is not a converged answer, is {limit.estimate}."
    remedy = "Raise --time-limit (solver.time_limit)."
    if limit.resumable:
        remedy = "The same command goes on from here."
    return f"The time limit of {seconds:g} s was reached. {found} {remedy}"
