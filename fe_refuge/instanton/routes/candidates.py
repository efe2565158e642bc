"""The plausible ways over the barriers of a landscape, each with a rough estimate of its action."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fe_refuge.deterministic.landscape import BOTTOM, TOP, Landscape, Saddle
from fe_refuge.deterministic.nucleus import is_flat
from fe_refuge.deterministic.saddles import peak_along
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.instanton.routes.route import Step
from fe_refuge.instanton.routes.seeds import Seed, straight, through_nucleus
from fe_refuge.support.arrays import Floats


@dataclass(frozen=True)
class Candidate:
    step: Step
    """With the action that additive noise of the mean strength on the way would give."""
    backward: bool
    seed: Callable[[float], Seed] | None
    """None if its saddle was not found, or the mesh cannot carry its front."""


@dataclass(frozen=True)
class Barriers:
    """A landscape, to be crossed from the state `start` to the other end."""

    hamiltonian: Hamiltonian
    landscape: Landscape
    start: int
    uniform: bool
    """Whether a uniform density stays uniform."""
    fronts_resolved: bool
    """Whether the mesh can carry a front across the whole refuge."""
    discrete: bool = False
    """Whether saddles can be counted, so that each adds its own share to a rate."""

    @property
    def end(self) -> int:
        return BOTTOM if self.start == TOP else TOP

    def candidates(self, returns_from_end: bool) -> list[Candidate]:
        """Forward before backward, the uniform path before the others, and the cheapest first."""
        saddles = self.landscape.saddles
        found = [each for saddle in saddles for each in self._over(saddle, returns_from_end)]
        found = [each for each in found if returns_from_end or each.step.source != self.end]
        found.sort(key=lambda each: each.step.action)
        found = found if self.discrete else _distinct(found)
        found = sorted(
            [*self._straight(found), *found],
            key=lambda each: each.step.action * (each.step.saddle is not None),
        )
        return sorted([*found, *self._missed()], key=lambda each: each.backward)

    def _candidate(
        self, step: Step, saddle: Floats, seed: Callable[[float], Seed] | None
    ) -> Candidate:
        H, states = self.hamiltonian, self.landscape.states
        start, change = (
            H.space.values(each) for each in (states[step.source], saddle - states[step.source])
        )
        noises = [np.abs(H.kinetics.noise(start + share * change)) for share in (0.25, 0.75)]
        noise = H.space.integral(np.mean(noises, axis=0) * change**2) / H.space.integral(change**2)
        rise = H.free_energy(saddle) - H.free_energy(states[step.source])
        falls = H.population(states[step.source] - states[step.target]) > 0
        return Candidate(
            replace(step, action=float(2 * rise / noise)), falls != (self.start == TOP), seed
        )

    def _over(self, saddle: Saddle, returns_from_end: bool) -> Iterator[Candidate]:
        H, states, nucleus = self.hamiltonian, self.landscape.states, saddle.nucleus
        flat = self.uniform and is_flat(H, nucleus.density)
        for source, target in ((saddle.upper, saddle.lower), (saddle.lower, saddle.upper)):
            # From the start, `_straight` has the uniform way.
            if flat and source != self.start and (source != BOTTOM or returns_from_end):
                seed = partial(straight, H, states[source], states[target])
                yield self._candidate(
                    Step(source, target, "uniform", np.inf, 0.0), nucleus.density, seed
                )
            elif not (flat or (source == BOTTOM and self.landscape.runaway)):
                seed = partial(through_nucleus, H, nucleus, states[source], states[target])
                reachable = self.fronts_resolved or nucleus.base is states[source]
                step = Step(source, target, saddle.kind, np.inf, 0.0, saddle=nucleus)
                yield self._candidate(step, nucleus.density, seed if reachable else None)

    def _straight(self, others: list[Candidate]) -> Iterator[Candidate]:
        """Where a front would have to sweep the refuge, dying everywhere at once may be cheaper."""
        H, states = self.hamiltonian, self.landscape.states
        steps = {}
        if self.uniform:
            steps[self.start, self.end] = Step(self.start, self.end, "uniform", np.inf, 0.0)
        for step in (each.step for each in others if each.step.saddle and not each.backward):
            assert step.saddle is not None
            up, down = (H.norm(step.saddle.density - states[i]) for i in (step.source, step.target))
            if up > 3 * down:
                steps.setdefault((step.source, step.target), step)
        for (source, target), step in steps.items():
            start, other = states[source], states[target]
            if (peak := peak_along(H, start, other - start)) is not None:
                yield self._candidate(step, peak, partial(straight, H, start, other))

    def _missed(self) -> Iterator[Candidate]:
        for state, kind, peak in self.landscape.missed:
            source = self.start if state == self.end else state
            yield self._candidate(Step(source, self.end, kind, np.inf, 0.0), peak, None)


def _distinct(candidates: list[Candidate]) -> list[Candidate]:
    """Of saddles of one kind between the same states, the lowest three that differ."""
    kept: dict[tuple[int, int, str], list[Candidate]] = {}
    for each in candidates:
        twins = kept.setdefault((each.step.source, each.step.target, each.step.kind), [])
        if len(twins) < 3 and not any(
            each.step.action < 1.002 * twin.step.action for twin in twins
        ):
            twins.append(each)
    return sorted(
        (each for twins in kept.values() for each in twins), key=lambda each: each.step.action
    )
