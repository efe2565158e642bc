"""When a solve stores its progress, and how it takes it up again."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Protocol

from fe_refuge.instanton.restarts import Iterate, Restarts
from fe_refuge.solver.problem import Problem
from fe_refuge.solver.snapshots import Progress, Snapshot, progress_from, snapshot_of
from fe_refuge.support.errors import OutOfTime
from fe_refuge.support.time_limit import note_resumable

_log = logging.getLogger(__name__)

# A solve works so many times as long as its last checkpoint took, before it stores the next.
_WORK_A_STORE = 20.0
_STOPPED = "stopped"  # the name of an empty snapshot, which a solve leaves at its time limit


class Store(Protocol):
    """Holds the last snapshot under each name. Its methods are collective, and never fail."""

    def read(self, name: str) -> Snapshot | None: ...

    def write(self, name: str, snapshot: Snapshot) -> None: ...


class Checkpointer:
    """Keeps the progress of each part of one refuge in a `store`, if there is one."""

    def __init__(self, store: Store | None) -> None:
        self._store, self._due = store, 0.0
        self._unstored: dict[str, Progress] = {}
        self.resumed = False

    @contextmanager
    def kept_at_time_limit(self) -> Iterator[None]:
        """A solve that runs out of time stores all that it has, whether that is due or not."""
        assert self._store is not None
        note_resumable(resumed=self._store.read(_STOPPED) is not None)
        try:
            yield
        except OutOfTime:
            for name, progress in self._unstored.items():
                self._store.write(name, snapshot_of(progress))
            self._store.write(_STOPPED, Snapshot({}, {}))
            raise

    def earlier(self, problem: Problem) -> Progress | None:
        """Where an interrupted solve of this part stood."""
        if self._store is None or (snapshot := self._store.read(_name(problem))) is None:
            return None
        if not self.resumed:
            _log.warning("resuming from the checkpoint")
        self.resumed = True
        return progress_from(problem, snapshot)

    def restarts(self, problem: Problem, progress: Progress) -> Restarts:
        """For the searches on one level. It stores their iterates whenever that is due."""
        if (store := self._store) is None:
            return Restarts()

        def offer(iterates: list[Iterate]) -> None:
            started, name = time.monotonic(), _name(problem)
            self._unstored[name] = replace(progress, iterates=tuple(iterates))
            if problem.comm.bcast(started >= self._due):
                store.write(name, snapshot_of(self._unstored.pop(name)))
                self._due = started + (1 + _WORK_A_STORE) * (time.monotonic() - started)

        return Restarts(progress.iterates, offer)


def _name(problem: Problem) -> str:
    """A simplified coast is solved at several deviations, and singular rates at several floors."""
    floor = problem.setup.coefficients.model.floor
    return f"{problem.part.number} {problem.part.deviation!r}" + f" {floor!r}" * bool(floor)
