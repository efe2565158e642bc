"""How far each search for a path has come, so that it can go on after an interruption."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.instanton.ends import Goal
from fe_refuge.instanton.path import Path


@dataclass(frozen=True)
class Draft:
    """The latest path of one search."""

    method: str
    goal: Goal
    path: Path | None = None
    marks: tuple[float, ...] = ()
    """Whatever else the method needs to go on."""


class Journal:
    """The searches on one mesh. `earlier` are those of a run that was cut short.

    An earlier draft serves only as a start for the very same goal, so a run that takes another
    course, as it may on other ranks, loses time and nothing else.
    """

    def __init__(
        self, earlier: Iterable[Draft] = (), changed: Callable[[list[Draft]], None] | None = None
    ) -> None:
        self._earlier, self._changed = list(earlier), changed
        self._drafts: list[Draft] = []

    @property
    def first_goal(self) -> Goal | None:
        return self._earlier[0].goal if self._earlier else None

    def begin(self, method: str, H: Hamiltonian, goal: Goal) -> Draft:
        """Start a search, from an earlier draft if there is one."""
        draft = Draft(method, goal)
        for index, each in enumerate(self._earlier):
            if each.method == method and _alike(H, each.goal, goal):
                draft = replace(self._earlier.pop(index), goal=goal)
                break
        if self._changed:
            self._drafts.append(draft)
            self._changed([*self._drafts, *self._earlier])
        return draft

    def note(self, path: Path, *marks: float) -> None:
        """The search that began last has come this far."""
        if self._changed:
            self._drafts[-1] = replace(self._drafts[-1], path=path, marks=marks)
            self._changed([*self._drafts, *self._earlier])


def _alike(H: Hamiltonian, first: Goal, second: Goal) -> bool:
    peak, pairs = H.space.peak, zip(first.fields, second.fields, strict=True)
    return all(peak(one - other) <= 1e-3 * peak(one) for one, other in pairs)
