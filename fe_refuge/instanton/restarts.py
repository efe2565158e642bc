"""The latest iterate of each search for a path, so that it can restart after an interruption."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.instanton.ends import Goal
from fe_refuge.instanton.path import Path
from fe_refuge.support.errors import ConvergenceError
from fe_refuge.support.failures import numerical_failures
from fe_refuge.support.time_limit import note_progress

_SAME_END = 1e-3  # relative: the same state, found again to the solvers' tolerance
# A search that is taken up has got further after so many rounds, since its first repeat work.
_LEAST_ROUNDS = {"newton": 2, "sweeps": 4}


@dataclass(frozen=True)
class Iterate:
    """The latest path of one search, with the `scalars` that its method needs to go on."""

    method: str
    goal: Goal
    path: Path | None = None
    scalars: tuple[float, ...] = ()
    rounds: int = 0
    """In all runs so far."""
    ended: bool = False
    """Whether it has converged or failed."""


class Restarts:
    """The searches on one mesh. `earlier` are those of a run that was cut short.

    An earlier iterate serves only as a start for the very same goal, so a run that takes another
    course, as it may on other ranks, loses time and nothing else.
    """

    def __init__(
        self, earlier: Iterable[Iterate] = (), store: Callable[[list[Iterate]], None] | None = None
    ) -> None:
        self._earlier, self._store = list(earlier), store
        self._iterates: list[Iterate] = []
        self._further_at = 0

    def begin(self, method: str, H: Hamiltonian, goal: Goal) -> Iterate:
        """Start a search, from an earlier iterate if there is one."""
        iterate = Iterate(method, goal)
        for index, each in enumerate(self._earlier):
            if each.method == method and _alike(H, each.goal, goal):
                iterate = replace(self._earlier.pop(index), goal=goal)
                break
        self._further_at = _further_at(iterate)
        if self._store:
            self._iterates.append(iterate)
            self._store([*self._iterates, *self._earlier])
        return iterate

    def record(self, path: Path, *scalars: float) -> None:
        """The search that began last has come this far."""
        if self._store:
            last = self._iterates[-1]
            self._update(path=path, scalars=scalars, rounds=last.rounds + 1)
            if not last.ended and last.rounds + 1 >= self._further_at:
                note_progress()

    @contextmanager
    def ending(self) -> Iterator[None]:
        """Unless the block is interrupted, the search that begins in it ends with it."""
        count = len(self._iterates)
        try:
            with numerical_failures():
                yield
        except ConvergenceError:
            self._end(count)
            raise
        self._end(count)

    def _end(self, index: int) -> None:
        if index < len(self._iterates):
            self._update(ended=True)

    def _update(self, **changes: Any) -> None:
        assert self._store is not None
        self._iterates[-1] = replace(self._iterates[-1], **changes)
        self._store([*self._iterates, *self._earlier])


def _further_at(iterate: Iterate) -> int:
    """Newton's method sees that it has stalled only over many rounds, so it gets ever more."""
    if iterate.path is None:
        return 1
    more = iterate.rounds // 4 * (iterate.method == "newton")
    return iterate.rounds + _LEAST_ROUNDS[iterate.method] + more


def _alike(H: Hamiltonian, first: Goal, second: Goal) -> bool:
    peak, pairs = H.space.peak, zip(first.fields, second.fields, strict=True)
    return all(peak(one - other) <= _SAME_END * peak(one) for one, other in pairs)
