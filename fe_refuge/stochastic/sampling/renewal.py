"""The law of the time to extinction, from the passages between long-lived states.

A population that has settled forgets how it came there. So it waits an exponential time, with the
sum of the passages' rates, and then takes the time of the passage itself.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from fe_refuge.instanton.routes.chain import Link, cheapest_way, passage
from fe_refuge.stochastic.chain import log_sum
from fe_refuge.stochastic.sampling.walks import EXTINCT, UNDER_WAY
from fe_refuge.support.arrays import Floats, Ints

START = UNDER_WAY
_QUANTILES = (np.arange(8) + 0.5) / 8  # of the last passage's duration, over which F is averaged
_FEWEST_SQUARINGS = 12  # so that a first-order step is good to a part in a thousand


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Where walkers ended and when, with ln of the chance or rate for which each stands."""

    places: Ints
    logs: Floats
    times: Floats

    @classmethod
    def joined(cls, parts: Sequence["Arrivals"]) -> "Arrivals":
        columns = zip(*((each.places, each.logs, each.times) for each in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def at(self, place: int) -> "Arrivals":
        """Those that ended in `place`."""
        there = self.places == place
        return Arrivals(self.places[there], self.logs[there], self.times[there])

    @cached_property
    def log_total(self) -> float:
        return log_sum(self.logs) if len(self.logs) else -math.inf

    @property
    def mean_time(self) -> float:
        return float(np.exp(self.logs - self.log_total) @ self.times)

    def log_by(self, times: Floats) -> Floats:
        """ln of the weight that has arrived by each of `times`."""
        order = np.argsort(self.times)
        sums = np.append(-np.inf, np.logaddexp.accumulate(self.logs[order]))
        return sums[np.searchsorted(self.times[order], times, side="right")]

    def quantiles(self, shares: Floats) -> Floats:
        """The times by which these `shares` of the weight have arrived."""
        order = np.argsort(self.times)
        weights = np.exp(self.logs[order] - self.log_total)
        return np.interp(shares, np.cumsum(weights) - weights / 2, self.times[order])


@dataclass(frozen=True, eq=False)
class Renewal:
    """A semi-Markov chain on the start, the long-lived states and extinction."""

    leaving: Mapping[int, Arrivals]
    """From START and from each long-lived state."""

    @cached_property
    def _steps(self) -> dict[tuple[int, int], Arrivals]:
        return {
            (source, int(place)): arrivals.at(place)
            for source, arrivals in self.leaving.items()
            for place in np.unique(arrivals.places)
        }

    def log_wait(self, state: int) -> float:
        """ln of the mean time spent in `state` before a passage begins."""
        return -math.inf if state == START else -self.leaving[state].log_total

    def _log_share(self, source: int, target: int) -> float:
        return self._steps[source, target].log_total - self.leaving[source].log_total

    def _links(self, moving: bool) -> list[Link]:
        """With or without the time on the passages."""

        def log_stay(state: int) -> float:
            duration = self.leaving[state].mean_time * moving
            return float(np.logaddexp(self.log_wait(state), math.log(max(duration, 1e-300))))

        return [(a, b, log_stay(a) - self._log_share(a, b)) for a, b in self._steps]

    @cached_property
    def log_mean(self) -> float:
        """Infinite until a way has been seen into the long-lived states, and out of each."""
        links = self._links(moving=True)
        if len(self.leaving) > 1 and not self.settles:
            return math.inf
        if any(math.isinf(passage(links, each, EXTINCT)) for each in self.leaving):
            return math.inf
        return float(passage(links, START, EXTINCT, np.logaddexp))

    @cached_property
    def lags(self) -> Floats:
        """Quantiles of the time on the passages of the likeliest way through a long-lived state."""
        steps = [each for each in self._steps if each != (START, EXTINCT)]
        way = cheapest_way([(a, b, -self._log_share(a, b)) for a, b in steps], START, EXTINCT)
        *before, last = (self._steps[steps[index]] for index in way)
        return sum(each.mean_time for each in before) + last.quantiles(_QUANTILES)

    @property
    def settles(self) -> bool:
        """Whether a walker from the start has reached a long-lived state."""
        return bool(np.any(self.leaving[START].places != EXTINCT))

    def log_extinct(self, log_times: Floats) -> Floats:
        """ln of the chance of extinction by each time."""
        start = self.leaving[START]
        early = start.at(EXTINCT).log_by(np.exp(np.minimum(log_times, 700))) - start.log_total
        if not self.settles:
            return np.minimum(early, 0)
        with np.errstate(divide="ignore"):
            lost = np.exp(np.minimum(np.log(self.lags) - log_times[:, None], 0))
            log_waits = log_times[:, None] + np.log1p(-lost)
        late = self._log_absorbed(log_waits.ravel() - self._log_slowing).reshape(log_waits.shape)
        return np.minimum(np.logaddexp(early, logsumexp(late, axis=1) - math.log(lost.shape[1])), 0)

    @cached_property
    def _log_slowing(self) -> float:
        """The passages to and fro, beyond those of the likeliest way, prolong every wait."""
        if len(self.leaving) == 2:
            return 0.0
        waits = passage(self._links(moving=False), START, EXTINCT, np.logaddexp)
        early = self.leaving[START].at(EXTINCT)
        share = math.exp(early.log_total - self.leaving[START].log_total)
        known = share * early.mean_time + (1 - share) * float(self.lags.mean())
        return self.log_mean + math.log1p(-min(known * math.exp(-self.log_mean), 0.5)) - waits

    def _log_absorbed(self, log_times: Floats) -> Floats:
        """ln of the chance to settle, and then to have waited in every state by each time."""
        size = len(self.leaving)
        rates, first = np.full((size, size), -np.inf), np.full(size - 1, -np.inf)
        for (source, target), step in self._steps.items():
            if source != START:
                rates[source, target] = step.log_total
            elif target != EXTINCT:
                first[target] = self._log_share(source, target)
        return logsumexp(first + _log_transitions(rates, log_times)[:, :-1, EXTINCT], axis=1)


def _log_transitions(rates: Floats, log_times: Floats) -> Floats:
    """ln exp(Q t) from the ln rates off Q's diagonal. SciPy's `expm` loses the small entries."""
    fastest = logsumexp(rates, axis=1).max() + log_times.max()
    squarings = _FEWEST_SQUARINGS + math.ceil(max(fastest, 0) / math.log(2))
    logs = rates + (log_times - squarings * math.log(2))[:, None, None]
    states = np.arange(len(rates))
    logs[:, states, states] = np.log1p(-np.exp(logs).sum(axis=2))
    for _ in range(squarings):
        logs = np.logaddexp.reduce(logs[:, :, :, None] + logs[:, None], axis=2)
        logs -= np.logaddexp.reduce(logs, axis=2, keepdims=True)
    return logs


def log_mean_of_last(laws: Sequence[Renewal]) -> float:
    """ln ∫ (1 − Π F) dt: the mean time until all of some independent populations are gone."""
    *shorter, longest = sorted(laws, key=lambda each: each.log_mean)
    if not shorter or math.isinf(longest.log_mean):
        return longest.log_mean
    waits = [law.log_wait(state) for law in laws for state in law.leaving]
    logs = np.arange(longest.log_mean - 6, max(longest.log_mean, *waits) + 3.5, 0.15)
    others = sum(law.log_extinct(logs) for law in shorter)
    with np.errstate(divide="ignore"):
        outlasting = longest.log_extinct(logs) + np.log(-np.expm1(others)) + logs
    return float(np.logaddexp(longest.log_mean, logsumexp(outlasting) + math.log(0.15)))
