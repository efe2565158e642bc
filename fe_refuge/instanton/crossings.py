"""From a landscape of states and saddles to the actions of the steps between them."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fe_refuge.instanton.route import Method, Route, Step, solved
from fe_refuge.instanton.seeds import Seed, straight, through_nucleus
from fe_refuge.steady.landscape import BOTTOM, TOP, Landscape, Saddle, destination
from fe_refuge.steady.saddles import peak_along
from fe_refuge.steady.nucleus import is_flat
from fe_refuge.steady.system import System
from fe_refuge.support.errors import ConvergenceError

_log = logging.getLogger(__name__)

# An action is taken to lie within this factor of what the rise in free energy suggests.
_DOUBT = 3.0


@dataclass(frozen=True)
class _Candidate:
    step: Step
    rise: float
    """Of the free energy, from the step's source to its saddle."""
    seed: Callable[[float], Seed] | None


@dataclass(frozen=True)
class Crossings:
    """Tries every plausible way over the barriers, from the state `start` toward the other end."""

    system: System
    follower: System | None
    """Follows the flow after a crossing, unless there is only one state to end in."""
    landscape: Landscape
    method: Method
    start: int
    uniform: bool
    """Whether a uniform density stays uniform."""
    fronts_resolved: bool
    """Whether the mesh can carry a front across the whole refuge."""

    @property
    def end(self) -> int:
        return BOTTOM if self.start == TOP else TOP

    def route(self, last: Step | None = None) -> Route:
        """`last` is a further step from the far end, as in scenario I."""
        steps, failures = [] if last is None else [last], []
        goal = self.end if last is None else last.target
        ratios: list[float] = []
        for candidate in self._candidates(returns_from_end=last is not None):
            route = Route(tuple(steps), self.start, goal)
            backward = self._is_backward(candidate.step)
            if backward and ratios and not _might_count(route, candidate, min(ratios)):
                continue
            if self.follower is None and self.uniform and len(steps) > 1 and _same_path(*steps[:2]):
                # Even the lowest nucleus gave way to the uniform path. The others are that
                # nucleus in a refuge half the size, mirrored, where it gives way all the more.
                steps.append(replace(steps[0], kind=candidate.step.kind, follows=True))
                continue
            try:
                steps.append(self._cross(candidate))
                ratios.append(steps[-1].action / candidate.rise)
            except ConvergenceError as error:
                _log.debug("the %s candidate failed: %s", candidate.step.kind, error)
                if backward:  # without it the time would come out too short, not too long
                    raise
                failures.append(candidate)
        route = Route(tuple(_merged(steps)), self.start, goal)
        if not np.isfinite(route.action):
            raise ConvergenceError("No path over the barrier converged.")
        failed = [(each.step.kind, _might_count(route, each, min(ratios))) for each in failures]
        return replace(route, failed=tuple(failed))

    def _is_backward(self, step: Step) -> bool:
        states = self.landscape.states
        falls = self.system.population(states[step.source] - states[step.target]) > 0
        return falls != (self.start == TOP)

    def _candidates(self, returns_from_end: bool) -> list[_Candidate]:
        """Forward before backward, and the lowest barriers first."""
        found = [each for saddle in self.landscape.saddles for each in self._over(saddle)]
        found = [each for each in found if returns_from_end or each.step.source != self.end]
        found = self._distinct(sorted(found, key=lambda each: each.rise))
        found = [*self._straight(found), *found, *self._missed()]
        return sorted(found, key=lambda each: self._is_backward(each.step))

    def _over(self, saddle: Saddle) -> Iterator[_Candidate]:
        system, states, nucleus = self.system, self.landscape.states, saddle.nucleus
        if self.uniform and is_flat(system, nucleus.density):
            return
        for source, target in ((saddle.upper, saddle.lower), (saddle.lower, saddle.upper)):
            if source == BOTTOM and self.landscape.runaway:
                continue
            rise = nucleus.energy - system.free_energy(states[source])
            seed = partial(through_nucleus, system, nucleus, states[source], states[target])
            reachable = self.fronts_resolved or nucleus.base is states[source]
            step = Step(source, target, saddle.kind, np.inf, 0.0, saddle=nucleus)
            yield _Candidate(step, rise, seed if reachable else None)

    def _distinct(self, candidates: list[_Candidate]) -> list[_Candidate]:
        """Leave out saddles that repeat a lower one in another place."""
        kept: list[_Candidate] = []
        for each in candidates:
            ends = (each.step.source, each.step.target, each.step.kind)
            twins = [k for k in kept if (k.step.source, k.step.target, k.step.kind) == ends]
            if len(twins) < 3 and not any(
                each.rise < 1.002 * k.rise and self.follower is None for k in twins
            ):
                kept.append(each)
        return kept

    def _straight(self, others: list[_Candidate]) -> Iterator[_Candidate]:
        """Where a front would have to sweep the refuge, dying everywhere at once may be cheaper."""
        system, states = self.system, self.landscape.states
        steps = (
            {(self.start, self.end): Step(self.start, self.end, "uniform", np.inf, 0.0)}
            if self.uniform
            else {}
        )
        for each in others:
            step, saddle = each.step, each.step.saddle
            assert saddle is not None
            way_up, way_down = (
                system.norm(saddle.density - states[i]) for i in (step.source, step.target)
            )
            if way_up > 3 * way_down and not self._is_backward(step):
                steps.setdefault((step.source, step.target), step)
        for step in steps.values():
            start, other = states[step.source], states[step.target]
            peak = peak_along(system, start, other - start)
            if peak is not None:
                rise = system.free_energy(peak) - system.free_energy(start)
                yield _Candidate(step, rise, partial(straight, system, start, other))

    def _missed(self) -> Iterator[_Candidate]:
        system, states = self.system, self.landscape.states
        for state, kind, rise in self.landscape.missed:
            source = self.start if state == self.end else state
            offset = system.free_energy(states[state]) - system.free_energy(states[source])
            yield _Candidate(Step(source, self.end, kind, np.inf, 0.0), rise + offset, None)

    def _cross(self, candidate: _Candidate) -> Step:
        if candidate.seed is None:
            raise ConvergenceError("Its saddle was not found, or the mesh cannot carry its front.")
        step = candidate.step
        _log.info("finding the path over the %s barrier", step.kind)
        try:
            goal, guess = candidate.seed(0.5)
            instanton = self.method(self.system, goal, guess)
        except ConvergenceError:  # the finishing line may have cut into the near side
            goal, guess = candidate.seed(2.0)
            instanton = self.method(self.system, goal, guess)
        if self.follower is not None:
            curve = instanton.path.curve
            final = instanton.path.basis @ curve.q[-1, -1]
            target = destination(self.follower, self.landscape, final)
            if not isinstance(target, int) or target == step.source:
                raise ConvergenceError("The path over the barrier leads to no known state.")
            step = replace(step, target=target)
        return solved(step, goal, instanton)


def _merged(steps: list[Step]) -> Iterator[Step]:
    """A path that has slid into an earlier one *is* that one, and needs no refining of its own.

    From the uniform threshold, for example, the flow leads on to a nucleus for free.
    """
    for index, step in enumerate(steps):
        twin = next((each for each in steps[:index] if _same_path(each, step)), None)
        if twin is None:
            yield step
        elif twin.kind != step.kind:
            yield Step(step.source, step.target, step.kind, twin.action, 0.0, follows=True)


def _same_path(first: Step, second: Step) -> bool:
    def effort(step: Step) -> float:
        assert step.instanton is not None
        curve = step.instanton.path.curve
        return float(np.vdot(curve.grid.weights, np.square(curve.p).sum(axis=2)))

    if (first.source, first.target) != (second.source, second.target) or first.follows:
        return False
    alike = abs(first.action - second.action) <= 2 * (first.error + second.error)
    return second.follows or (alike and abs(effort(first) / effort(second) - 1) < 0.02)


def _might_count(route: Route, candidate: _Candidate, ratio: float) -> bool:
    """Whether a step could change the action, if it cost as little as is plausible."""
    step = replace(candidate.step, action=ratio * candidate.rise / _DOUBT)
    with_it = replace(route, steps=(*route.steps, step))
    return not np.isclose(with_it.action, route.action, rtol=1e-9, atol=0)
