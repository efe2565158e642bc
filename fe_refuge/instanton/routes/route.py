"""The whole way to extinction: one instanton, or a network of them between stable states."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fe_refuge.deterministic.fixed_points import extinction_state
from fe_refuge.deterministic.nucleus import Nucleus
from fe_refuge.deterministic.relaxation import polish
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.instanton.ends import Goal
from fe_refuge.instanton.path import Instanton, Path
from fe_refuge.instanton.routes.chain import Link, cheapest_way, passage
from fe_refuge.model.onsite import extinction_momentum
from fe_refuge.support.arrays import Floats

type Method = Callable[[Hamiltonian, Goal, Path | None], Instanton]

EXTINCT = -1
"""The number of the state that a scenario I instanton leads to."""
# A step is carried to finer meshes only if an error this large in it could change the answer.
_MARGIN = 0.1


@dataclass(frozen=True)
class Step:
    """A way from one stable state to another."""

    source: int
    target: int
    kind: str
    action: float
    error: float
    goal: Goal | None = None
    """This and the next two are dropped once the step cannot change the answer."""
    instanton: Instanton | None = None
    saddle: Nucleus | None = None
    follows: bool = False
    """Whether its path is that of an earlier step, whose action it shares."""


@dataclass(frozen=True)
class Route:
    steps: tuple[Step, ...]
    start: int
    end: int
    failed: tuple[tuple[str, bool], ...] = ()
    """The kind of each candidate that did not converge, and whether it might be cheaper."""
    complete: bool = True
    """False if the refuge has so many stable states that only one way through them was followed."""

    @property
    def links(self) -> list[Link]:
        return [(step.source, step.target, step.action) for step in self.steps]

    @property
    def action(self) -> float:
        return passage(self.links, self.start, self.end)

    @property
    def error(self) -> float:
        """What the steps' own errors can do to the action."""
        return sum(
            max(
                abs(self.action_with(index, step.action + each) - self.action)
                for each in (step.error, -step.error)
            )
            for index, step in enumerate(self.steps)
        )

    @property
    def likeliest(self) -> list[Step]:
        """The steps that the population takes, in order."""
        live = [step for step in self.steps if step.instanton is not None]
        links = [(step.source, step.target, step.action) for step in live]
        return [live[index] for index in cheapest_way(links, self.start, self.end)]

    @property
    def established(self) -> Floats:
        """The state that the population starts from."""
        goal = self.likeliest[0].goal
        assert goal is not None
        return goal.start

    def action_with(self, index: int, action: float) -> float:
        """The whole action, if one step's were `action`, and that of any that follow it."""
        old = self.steps[index].action
        links = [
            (source, target, action if cost == old else cost) for source, target, cost in self.links
        ]
        return passage(links, self.start, self.end)

    def pruned(self) -> "Route":
        """Without the fields of the steps that neither count nor are taken."""
        taken = self.likeliest

        def counts(index: int, step: Step) -> bool:
            trials = (self.action_with(index, step.action * (1 + e)) for e in (_MARGIN, -_MARGIN))
            return any(each is step for each in taken) or not np.allclose(
                list(trials), self.action, 1e-9, 0
            )

        steps = (
            step if counts(index, step) else replace(step, goal=None, instanton=None, saddle=None)
            for index, step in enumerate(self.steps)
        )
        return replace(self, steps=tuple(steps))

    def moved(self, move: Callable[[Floats], Floats]) -> "Route":
        """With its fields carried to another mesh by `move`."""
        return self._each_step(lambda step: _moved(step, move))

    def solved_again(self, H: Hamiltonian, method: Method) -> "Route":
        steps = list(self._each_step(lambda step: _solved_again(step, H, method)).steps)
        for index, step in enumerate(steps):
            if step.follows:
                leader = next(i for i, s in enumerate(self.steps) if s.action == step.action)
                steps[index] = replace(step, action=steps[leader].action)
        return replace(self, steps=tuple(steps))

    def _each_step(self, change: Callable[[Step], Step]) -> "Route":
        """Change the steps that have fields. Mirror images share one instanton, and its change."""
        done: dict[int, Step] = {}

        def changed(step: Step) -> Step:
            if step.instanton is None:
                return step
            if id(step.instanton) not in done:
                done[id(step.instanton)] = change(step)
            return replace(done[id(step.instanton)], source=step.source, target=step.target)

        return replace(self, steps=tuple(map(changed, self.steps)))


def solved(step: Step, goal: Goal, instanton: Instanton) -> Step:
    return replace(
        step, goal=goal, instanton=instanton, action=instanton.action, error=instanton.error
    )


def _moved(step: Step, move: Callable[[Floats], Floats]) -> Step:
    goal, instanton, saddle = step.goal, step.instanton, step.saddle
    assert goal is not None and instanton is not None
    momentum = None if goal.momentum is None else move(goal.momentum)
    path = replace(instanton.path, basis=move(instanton.path.basis))
    return replace(
        step,
        goal=Goal(move(goal.start), move(goal.end), momentum),
        instanton=replace(instanton, path=path),
        saddle=saddle and replace(saddle, density=move(saddle.density), base=move(saddle.base)),
    )


def _solved_again(step: Step, H: Hamiltonian, method: Method) -> Step:
    assert step.goal is not None and step.instanton is not None
    momentum = step.goal.momentum
    if momentum is not None:
        momentum = extinction_state(H, extinction_momentum(H.onsite.sites), momentum)
    goal = Goal(polish(H, step.goal.start), step.goal.end, momentum)
    return solved(step, goal, method(H, goal, step.instanton.path))
