"""The mean time to extinction from runs of the exact process, spread over MPI ranks."""

import logging
import math
import time
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fe_refuge.stochastic.events import Engine, Run
from fe_refuge.stochastic.mortality import check_mortal
from fe_refuge.stochastic.process import Process
from fe_refuge.support.arrays import Flags, Floats, Ints
from fe_refuge.support.errors import InputError
from fe_refuge.support.parallel import Comm, together

_log = logging.getLogger(__name__)

MAX_RUNS = 10_000_000
_ROUND_SECONDS = 0.1
_OFFERED = 5000
_BATCH = 50_000


@dataclass(frozen=True)
class Simulated:
    """The runs, in the order of their numbers."""

    times: Floats
    """When each run died out, or when it was stopped."""
    censored: Flags
    """The runs that were stopped alive."""
    events: int

    @property
    def runs(self) -> int:
        return len(self.times)

    @property
    def extinctions(self) -> int:
        return int(np.count_nonzero(~self.censored))

    @property
    def mean_time(self) -> float | None:
        """Σ t / extinctions: the plain mean, or with censored runs that of an exponential law."""
        return float(self.times.sum()) / self.extinctions if self.extinctions else None

    @property
    def standard_error(self) -> float | None:
        """s/√runs, or with censored runs T/√extinctions. A single run has none."""
        if self.mean_time is None or self.runs == 1:
            return None
        spread = self.mean_time if self.censored.any() else float(self.times.std(ddof=1))
        return spread / math.sqrt(self.extinctions)

    @property
    def lower_bound(self) -> float | None:
        """If no run died out: Σ t / ln 20, below which T is ruled out with 95% confidence."""
        return None if self.extinctions else float(self.times.sum()) / math.log(20)


def event_rate(process: Process, density: Floats) -> float:
    """The events per unit time on all sites together, at n_i = round(K_i density_i)."""
    counts = process.counts(density)
    jumps = process.jump_rates(np.arange(process.sites), counts)
    return float(jumps.sum() + counts @ process.departures)


def simulate(
    process: Process, density: Floats, runs: int, seed: int, budget: float, comm: Comm
) -> Simulated:
    """Follow `runs` histories from n_i = round(K_i density_i). Collective.

    Each has its own random stream and `budget` / `runs` events at most. So the clock and the
    number of ranks decide only who computes a run, and never how it ends.
    """
    with together(comm):
        start = process.counts(density)
        _check(start, runs, seed, budget)
        check_mortal(process, start)
        worker = _Worker(process, start, seed, int(min(budget, 2**62)) // runs)
    times, censored = np.zeros(runs), np.zeros(runs, dtype=bool)
    waiting, busy, finished, events = deque(range(runs)), [False] * comm.size, 0, 0
    while finished < runs:
        # Runs differ widely in length, so those not yet begun are dealt anew in every round.
        offered = [waiting.popleft() for _ in range(min(len(waiting), _OFFERED * comm.size))]
        seats = np.argsort(np.argsort(busy, kind="stable"))
        hands = [offered[seat :: comm.size] for seat in seats]
        with together(comm):
            mine = worker.work(hands[comm.rank])
        reports = comm.allgather(mine)
        for hand, report in zip(hands, reports, strict=True):
            waiting.extendleft(hand[report.begun :])
            for number, end, extinct in report.ended:
                times[number], censored[number] = end, not extinct
            finished, events = finished + len(report.ended), events + report.events
        busy = [report.busy for report in reports]
        _log.info(
            "simulation: %d of %d runs, %.3g of at most %.3g events", finished, runs, events, budget
        )
    return Simulated(times, censored, events)


def _check(start: Ints, runs: int, seed: int, budget: float) -> None:
    if not 1 <= runs <= MAX_RUNS:
        raise InputError(f"`runs` is {runs}. Give a number from 1 to {MAX_RUNS:,}.")
    if seed < 0:
        raise InputError(f"`seed` is {seed}. Give a whole number that is not negative.")
    if not budget >= runs:
        raise InputError(
            f"A `budget` of {budget:g} events leaves none for each of {runs} runs. Raise it."
        )
    if not start.any():
        raise InputError(
            "Every site starts with less than half an individual, so there is nothing to "
            "simulate. Raise `capacity` or the starting density."
        )


class _Report(NamedTuple):
    begun: int
    ended: list[tuple[int, float, bool]]
    """The number of each run, its time, and whether it died out."""
    events: int
    busy: bool


class _Worker:
    """One rank's part. It keeps an unfinished run from one round to the next."""

    def __init__(self, process: Process, start: Ints, seed: int, allowance: int) -> None:
        self._engine = Engine(process, start)
        self._start, self._seed, self._allowance = start, seed, allowance
        self._run: Run | None = None

    def work(self, hand: list[int]) -> _Report:
        """Go on for one round, and begin as many of the runs in `hand` as that allows."""
        deadline = time.monotonic() + _ROUND_SECONDS
        begun, ended, events = 0, [], 0
        while time.monotonic() < deadline and (self._run or begun < len(hand)):
            if self._run is None:
                stream = np.random.SeedSequence(self._seed, spawn_key=(hand[begun],))
                self._run = Run(hand[begun], np.random.default_rng(stream), self._start.copy())
                begun += 1
            run, before = self._run, self._run.events
            self._engine.advance(run, min(_BATCH, self._allowance - before))
            events += run.events - before
            if run.extinct or run.events == self._allowance:
                ended.append((run.number, run.time, run.extinct))
                self._run = None
        return _Report(begun, ended, events, self._run is not None)
