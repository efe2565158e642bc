"""The passages into which the life of a population falls.

From its start it dies or settles in a long-lived state, and from each of those it goes to another
or dies. Each is sampled apart, since their chances may differ by many powers of ten.
"""

import math
from collections.abc import Sequence

import numpy as np

from fe_refuge.stochastic.sampling.events import Engine
from fe_refuge.stochastic.sampling.metastable import SETTLING, Metastable, basins_of
from fe_refuge.stochastic.sampling.passage import Passage
from fe_refuge.stochastic.sampling.progress import Progress, along, linear
from fe_refuge.stochastic.sampling.theory import Fluctuation, Theory
from fe_refuge.stochastic.sampling.walks import EXTINCT, UNDER_WAY, StoppingRule
from fe_refuge.support.arrays import Floats

_ACUTE = 0.2  # a cosine; independent patches make right angles, which noise must not decide
_SOON = 3.0  # relaxation times, within which no part of a population can wait for another

type Variants = list[Passage]
"""One passage under several measures of progress, of which pilots choose one."""


class Ways:
    """The passages of one process. Its long-lived `states` are numbered as they are listed."""

    def __init__(self, engine: Engine, theory: Theory, states: Sequence[Metastable]) -> None:
        self._engine, self._theory, self._states = engine, theory, states
        self._capacities = engine.process.capacities
        self._basins = basins_of(states, self._capacities)
        self._means = {index: state.mean for index, state in enumerate(states)}
        self._means[EXTINCT] = 0 * self._capacities

    @property
    def ends(self) -> tuple[int, ...]:
        return tuple(self._means)

    def leaving(self, source: int) -> list[Variants]:
        """One toward each neighbour. Any other end is counted by the one that faces it best."""
        others = [each for each in self.ends if each != source]
        aims = [each for each in others if each == EXTINCT or self._neighbours(source, each)]
        facing = {end: max(aims, key=lambda aim: self._cosine(source, aim, end)) for end in others}
        facing |= {aim: aim for aim in aims}
        return [
            [
                self._passage(self._states[source], self._rule(progress, source), targets, aim)
                for progress in self._measures(source, aim)
            ]
            for aim in aims
            for targets in [tuple(end for end in others if facing[end] == aim)]
        ]

    def unaided(self, start: Floats) -> Variants:
        """Plain runs from the mean counts `start`, to whichever end they come."""
        rule = self._rule(self._decline(start)[0], UNDER_WAY)
        return [self._passage(start, rule, self.ends, EXTINCT).plain()]

    def aided(self, start: Floats, aim: int) -> Variants:
        """From the `start` to an end that plain runs seldom come to."""
        if aim == EXTINCT:
            measures = self._decline(start)
        else:
            change = self._means[aim] - start * (len(self._states) > 1)
            measures = [linear(change / self._capacities)]
        return [self._passage(start, self._rule(m, UNDER_WAY), (aim,), aim) for m in measures]

    def dated(self, start: Floats, horizon: float) -> Variants:
        """From the `start` to extinction by the `horizon`, by whatever way."""
        nowhere, measures = basins_of((), self._capacities), self._decline(start, horizon)
        rules = (StoppingRule(m, nowhere, UNDER_WAY, -math.inf, 0.0, horizon) for m in measures)
        return [self._passage(start, each, (EXTINCT,), EXTINCT).discounted() for each in rules]

    def _passage(
        self, origin: Metastable | Floats, rule: StoppingRule, targets: tuple[int, ...], aim: int
    ) -> Passage:
        ends = np.array([self._means[aim], *self._means.values()])
        passage = Passage.of(self._engine, origin, rule, targets, ends)
        before = origin.mean if isinstance(origin, Metastable) else origin
        # Growth begins with a few individuals, who must arrive or meet. No tilt by their number
        # suits both those who have and those who have not, so splitting does the work alone.
        return passage.untilted() if ends[0].sum() > before.sum() else passage

    def _rule(self, progress: Progress, source: int) -> StoppingRule:
        settling = SETTLING * max((each.relaxation for each in self._states), default=0.0)
        return StoppingRule(progress, self._basins, source, -math.inf, settling, math.inf)

    def _decline(self, start: Floats, horizon: float = math.inf) -> list[Progress]:
        """Toward extinction, as from the highest long-lived state if there is one."""
        if not self._states:
            shape = start / self._capacities
            return [linear(-1 - shape / shape.max())]
        shift = min((_SOON * self._states[0].relaxation / horizon) ** 2, _SOON)
        return self._measures(0, EXTINCT, shift)

    def _measures(self, source: int, aim: int, shift: float = 0.0) -> list[Progress]:
        state, process = self._states[source], self._engine.process
        numbers = (state.number, aim if aim == EXTINCT else self._states[aim].number)
        before, after = self._means[source], self._means[aim]
        straight = Fluctuation((after - before) / self._capacities)
        fluctuation = self._theory.fluctuations().get(numbers, straight)
        return along(process, fluctuation, before, after, state.relaxation, shift)

    def _product(self, origin: int, first: int, second: int) -> float:
        one, other = (self._means[each] - self._means[origin] for each in (first, second))
        return float(one @ (other / self._capacities))

    def _cosine(self, origin: int, first: int, second: int) -> float:
        lengths = self._product(origin, first, first) * self._product(origin, second, second)
        return self._product(origin, first, second) / math.sqrt(lengths)

    def _neighbours(self, first: int, second: int) -> bool:
        """Whether no third state lies between two: all see them at a clearly acute angle."""
        between = (each for each in self.ends if each not in (first, second))
        return all(self._cosine(each, first, second) > _ACUTE for each in between)
