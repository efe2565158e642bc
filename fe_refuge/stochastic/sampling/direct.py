"""The mean time to extinction and its chance by a date, from direct runs."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fe_refuge.stochastic.sampling.question import Estimate, Logarithm, Question, curve_times
from fe_refuge.stochastic.sampling.runs import NO_RUNS, Runner, Simulated

_MOST_RUNS = 10_000_000
_FIRST = 64  # runs; the scatter of fewer skewed times is itself too uncertain
_ENOUGH = 10  # of the runs that decide a mean or a chance
_TAIL = 12  # mean lengths that a run may have, which one in e¹² exceeds
_GROWTH = 3  # the most by which a round multiplies the runs, since its plan rests on an estimate


@dataclass(frozen=True, eq=False)
class Direct:
    """Direct runs, and the estimates that they give."""

    whole: Simulated
    """The runs that were followed to their end, as far as the budget went."""
    dated: Simulated
    """Further runs, to the horizon."""
    horizon: float | None
    settling: float | None
    """How long a run must last to have found the longest-lived state. None if runs start there."""

    @property
    def events(self) -> int:
        return self.whole.events + self.dated.events

    @property
    def settled(self) -> int:
        """How many runs lasted for `settling`."""
        return int(np.sum(self.whole.times >= (self.settling or 0)))

    @property
    def gives_mean(self) -> bool:
        """Whether the runs that hold most of the time have been seen, and seen to their end."""
        if self.settling is None:
            return True
        return not self.whole.censored.any() and (not self.settling or self.settled >= _ENOUGH)

    @property
    def standard_error(self) -> float | None:
        """Censored runs are taken to die at a constant rate. The first death tests that."""
        whole = self.whole
        if whole.standard_error is None:
            return None
        delay = whole.times[~whole.censored].min() * (whole.runs / whole.extinctions - 1)
        return math.hypot(whole.standard_error, delay)

    @property
    def mean_time(self) -> Logarithm | None:
        """ln T, if the runs give it."""
        mean, error = self.whole.mean_time, self.standard_error
        if not (self.gives_mean and mean and error is not None):
            return None
        return Logarithm(math.log(mean), error / mean)

    @property
    def known(self) -> Simulated:
        """The runs that tell of the horizon. A set that was cut before it would be biased."""
        sets = (each for each in (self.whole, self.dated) if each.followed >= (self.horizon or 0))
        return sum(sets, NO_RUNS)

    @property
    def deaths(self) -> int:
        """How many of the `known` runs died out by the horizon."""
        return int(self.known.dead_by(np.array(self.horizon or 0.0)))

    @property
    def probability(self) -> Logarithm | None:
        """ln of the chance of extinction by the horizon, if a run died by then."""
        if self.horizon is None or not self.deaths:
            return None
        runs = self.known.runs
        # Laplace's rule keeps the error from vanishing where every run has died.
        chance = (self.deaths + 1) / (runs + 2)
        error = math.sqrt(chance * (1 - chance) * runs) / self.deaths
        return Logarithm(math.log(self.deaths / runs), error)

    @property
    def estimate(self) -> Estimate:
        """Both values, with the survival curve as far as every run was followed."""
        runs = self.known if self.known.runs else self.whole
        times = curve_times(self.horizon, self.mean_time)
        times = times[times <= runs.followed]
        survival = 1 - runs.dead_by(times) / runs.runs
        return Estimate(self.mean_time, self.probability, self.events, times, survival)


def counted(runner: Runner, runs: int, question: Question, settling: float | None) -> Direct:
    """So many runs, which share the budget equally."""
    found = runner.runs(range(runs), question.budget // runs)
    return Direct(found, NO_RUNS, question.horizon, settling)


def precise(runner: Runner, question: Question, settling: float | None) -> Direct:
    """As many runs as the precision needs, or as the budget allows."""
    # The chance by a date is often within reach where the mean time is not, so half is kept for it.
    share = replace(question, budget=question.budget // (1 if question.horizon is None else 2))
    found = counted(runner, min(_FIRST, share.budget), share, settling)
    while not (found := _finished(runner, found, share.budget)).whole.censored.any():
        runs, mean = found.whole.runs, found.mean_time
        found.estimate.note()
        wanted = _further(runs, mean, question.precision, found.settled)
        left, longest = share.budget - found.events, float(found.whole.times.max())
        needs = max(_TAIL * found.events / runs, 3 * longest * found.whole.event_rate, 1)
        if (count := min(wanted, int(left / needs))) < 1:
            break
        found = replace(
            found, whole=found.whole + runner.runs(range(runs, runs + count), left // count)
        )
    return found if question.horizon is None else _to_horizon(runner, found, question)


def _finished(runner: Runner, found: Direct, budget: int) -> Direct:
    """With the runs that their share stopped repeated in full, if much of the budget is left."""
    whole, stopped = found.whole, np.flatnonzero(found.whole.censored)
    if not len(stopped) or budget < 2 * whole.events:
        return found
    again = runner.runs(stopped.tolist(), (budget - whole.events) // len(stopped))
    times, censored = whole.times.copy(), whole.censored.copy()
    times[stopped], censored[stopped] = again.times, again.censored
    return replace(found, whole=Simulated(times, censored, whole.events + again.events))


def _to_horizon(runner: Runner, found: Direct, question: Question) -> Direct:
    assert question.horizon is not None
    needs = 3 * found.whole.event_rate * question.horizon + _FIRST  # a run, with room to spare
    while True:
        found.estimate.note()
        runs, left = found.whole.runs + found.dated.runs, question.budget - found.events
        wanted = _further(found.known.runs, found.probability, question.precision, found.deaths)
        if (count := min(wanted, int(left / needs))) < 1:
            return found
        more = runner.runs(range(runs, runs + count), left // count, question.horizon)
        if more.followed < question.horizon:
            return replace(found, dated=found.dated + replace(NO_RUNS, events=more.events))
        found = replace(found, dated=found.dated + more)


def _further(runs: int, value: Logarithm | None, precision: float, deciding: int) -> int:
    """The runs still needed, if `deciding` of them have the outcome that matters."""
    if value is None or deciding < _ENOUGH:
        wanted = max(_GROWTH * runs, _FIRST)
    elif value.error > precision:
        wanted = min(math.ceil(runs * (1.1 * (value.error / precision) ** 2 - 1)), _GROWTH * runs)
    else:
        return 0
    return min(wanted, _MOST_RUNS - runs)
