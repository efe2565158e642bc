"""Gillespie's direct method, with a tree of partial sums: O(log sites) work an event."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fe_refuge.stochastic.compiling import compiled
from fe_refuge.stochastic.mortality import immortal
from fe_refuge.stochastic.process import Process, not_finite
from fe_refuge.stochastic.tables import Tables, tabulate
from fe_refuge.support.arrays import Floats, Ints


class Routes(NamedTuple):
    """Where an individual on site i may go: the entries from `starts[i]` to `starts[i + 1]`."""

    starts: Ints
    targets: Ints
    sums: Floats
    """Running sums of the hop rates of each site."""
    departures: Floats
    """Each site's hop rates and its loss together."""


@dataclass
class Run:
    """One history, which can be paused after any event without a change to its course."""

    number: int
    random: np.random.Generator
    counts: Ints
    time: float = 0.0
    events: int = 0
    extinct: bool = False


class Engine:
    """Advances runs of one process, and enlarges its tables when a run outgrows them."""

    def __init__(self, process: Process, start: Ints) -> None:
        moves = process.moves
        starts, targets = moves.indptr.astype(np.int64), moves.indices.astype(np.int64)
        sums = _running_sums(starts, moves.data)
        self._process, self._steps = process, process.steps
        self._routes = Routes(starts, targets, sums, process.departures)
        self._tables = tabulate(process, start)

    def advance(self, run: Run, events: int) -> None:
        """Let up to `events` more events happen."""
        run.time, done, rate = _advance(
            run.counts, run.time, events, run.random, self._steps, self._tables, self._routes
        )
        run.events += done
        run.extinct = not run.counts.any()
        if rate < 0:
            self._tables = tabulate(self._process, run.counts, self._tables)
        elif not np.isfinite(rate):
            site = np.argmax(self._tables.sums[self._tables.firsts + run.counts, -1])
            raise not_finite(run.counts[site], self._process.capacities[site])
        elif rate == 0 and not run.extinct:
            raise immortal(f"a run came to rest with {run.counts.sum()} individuals")


@compiled
def _running_sums(starts: Ints, rates: Floats) -> Floats:
    sums = rates.copy()
    for site in range(len(starts) - 1):
        for entry in range(starts[site] + 1, starts[site + 1]):
            sums[entry] += sums[entry - 1]
    return sums


@compiled
def _advance(
    counts: Ints,
    time: float,
    events: int,
    random: np.random.Generator,
    steps: Ints,
    tables: Tables,
    routes: Routes,
) -> tuple[float, int, float]:
    """The new time, the events done, and the total rate, or −1 if the tables are too low."""
    sums, firsts, heights = tables
    starts, targets, hop_sums, departures = routes
    sites, last = len(counts), len(steps) - 1
    if np.any(counts >= heights):
        return time, 0, -1.0
    # Node k holds the sum of nodes 2k and 2k + 1, and the sites are the leaves. Sums are always
    # formed afresh, so they do not drift, and depend on the counts alone.
    tree = np.empty(2 * sites)

    def site_rate(site: int) -> float:
        return sums[firsts[site] + counts[site], last] + counts[site] * departures[site]

    def change(site: int, step: int) -> bool:
        counts[site] += step
        if counts[site] >= heights[site]:
            return False
        node, rate = sites + site, site_rate(site)
        while node > 1:
            tree[node] = rate
            rate += tree[node ^ 1]
            node >>= 1
        tree[1] = rate
        return True

    for site in range(sites):
        tree[sites + site] = site_rate(site)
    for node in range(sites - 1, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]

    done = 0
    while done < events and 0 < tree[1] < np.inf:
        node, draw = 1, random.random() * tree[1]
        while node < sites:
            left = tree[2 * node]
            right = draw >= left
            node, draw = 2 * node + right, draw - left * right
        if draw >= tree[node]:  # rounding led past the end of a site, perhaps to an empty one
            continue
        time += random.standard_exponential() / tree[1]
        done += 1
        site = node - sites
        row = firsts[site] + counts[site]
        if draw < sums[row, last]:
            jump = 0
            for earlier in range(last):
                jump += draw >= sums[row, earlier]
            fits = change(site, steps[jump])
        else:
            draw = (draw - sums[row, last]) / counts[site]
            low, high = starts[site], starts[site + 1]
            while low < high:
                middle = (low + high) >> 1
                low, high = (middle + 1, high) if draw >= hop_sums[middle] else (low, middle)
            fits = change(site, -1)
            if low < starts[site + 1]:
                fits = change(targets[low], 1)
        if not fits:
            return time, done, -1.0
    return time, done, tree[1]
