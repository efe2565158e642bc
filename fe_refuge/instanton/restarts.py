"""The latest iterate of each search for a path, so that it can restart after an interruption."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.instanton.ends import Goal
from fe_refuge.instanton.path import Path

_SAME_END = 1e-3  # relative: the same state, found again to the solvers' tolerance


@dataclass(frozen=True)
class Iterate:
    """The latest path of one search, with the `scalars` that its method needs to go on."""

    method: str
    goal: Goal
    path: Path | None = None
    scalars: tuple[float, ...] = ()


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

    def begin(self, method: str, H: Hamiltonian, goal: Goal) -> Iterate:
        """Start a search, from an earlier iterate if there is one."""
        iterate = Iterate(method, goal)
        for index, each in enumerate(self._earlier):
            if each.method == method and _alike(H, each.goal, goal):
                iterate = replace(self._earlier.pop(index), goal=goal)
                break
        if self._store:
            self._iterates.append(iterate)
            self._store([*self._iterates, *self._earlier])
        return iterate

    def record(self, path: Path, *scalars: float) -> None:
        """The search that began last has come this far."""
        if self._store:
            self._iterates[-1] = replace(self._iterates[-1], path=path, scalars=scalars)
            self._store([*self._iterates, *self._earlier])


def _alike(H: Hamiltonian, first: Goal, second: Goal) -> bool:
    peak, pairs = H.space.peak, zip(first.fields, second.fields, strict=True)
    return all(peak(one - other) <= _SAME_END * peak(one) for one, other in pairs)
