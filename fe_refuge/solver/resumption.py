"""When a solve stores its progress, and how it takes it up again."""

import logging
import time
from typing import Protocol

from fe_refuge.solver.problem import Problem
from fe_refuge.solver.snapshots import Progress, Snapshot, progress_from, snapshot_of

_log = logging.getLogger(__name__)

# A solve works so many times as long as its last checkpoint took, before it stores the next.
_WORK_A_STORE = 20.0


class Store(Protocol):
    """Holds the last snapshot under each name. Its methods are collective, and never fail."""

    def read(self, name: str) -> Snapshot | None: ...

    def write(self, name: str, snapshot: Snapshot) -> None: ...


class Keeper:
    """Keeps the progress of each part of one refuge."""

    def __init__(self, store: Store) -> None:
        self._store, self._due = store, 0.0
        self.resumed = False

    def earlier(self, problem: Problem) -> Progress | None:
        if (snapshot := self._store.read(_name(problem))) is None:
            return None
        if not self.resumed:
            _log.warning("resuming from the checkpoint")
        self.resumed = True
        return progress_from(problem, snapshot)

    def offer(self, problem: Problem, progress: Progress) -> None:
        """Store the progress, if that is due."""
        started = time.monotonic()
        if problem.comm.bcast(started >= self._due):
            self._store.write(_name(problem), snapshot_of(progress))
            self._due = started + (1 + _WORK_A_STORE) * (time.monotonic() - started)


def _name(problem: Problem) -> str:
    """A simplified coast is solved at several deviations."""
    return f"{problem.part.number} {getattr(problem.part, 'deviation', 0.0)!r}"
