"""Coarse chains, whose states are groups of states that exchange probability quickly."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fe_refuge.stochastic.chain import Chain
from fe_refuge.stochastic.compiling import compiled
from fe_refuge.support.arrays import Flags, Floats, Ints
from fe_refuge.support.time_limit import check_time

_SHRINKAGE = 3.3
_STRONG = 0.3


@dataclass(frozen=True)
class Grouping:
    """A partition of the states of a chain, and the transitions between its groups."""

    groups: Ints
    """The group of each state."""
    slots: Ints
    """For each transition, its place among those of `pattern`, or −1 within a group."""
    pattern: sparse.csr_array

    @classmethod
    def of(cls, chain: Chain, logs: Floats, spared: int) -> "Grouping":
        """Pair the states, and then the pairs, along their fastest transitions.

        The `spared` likeliest states stay alone.
        """
        groups, coarse, sums = np.arange(chain.size), chain, logs
        likeliest = np.argsort(-logs)[:spared]
        while True:
            check_time()
            ties = sparse.csr_array(coarse.rates + coarse.rates.T)
            alone = np.bincount(groups[likeliest], minlength=coarse.size) > 0
            groups = _pair(ties.indptr, ties.indices, ties.data, sums, alone)[groups]
            grouping = cls._by(groups, chain.rates)
            coarse, sums = grouping.coarsen(chain, logs)
            shrunk = (coarse.size - spared) * _SHRINKAGE <= chain.size - spared
            if shrunk or coarse.size == ties.shape[0]:
                return grouping

    @classmethod
    def _by(cls, groups: Ints, rates: sparse.csr_array) -> "Grouping":
        size = int(groups.max()) + 1
        members = np.argsort(groups, kind="stable")
        slots, indices, starts = _merge(rates.indptr, rates.indices, groups, members, size)
        pattern = sparse.csr_array((np.arange(len(indices)), indices, starts), (size, size))
        # SciPy sorts the rows in place when it sees fit, even to compare, and `slots` would
        # then send the rates to the wrong groups.
        pattern.sort_indices()
        places = np.full(pattern.nnz + 1, -1, dtype=slots.dtype)
        places[pattern.data] = np.arange(pattern.nnz)
        return cls(groups, places[slots], pattern)

    def coarsen(self, chain: Chain, logs: Floats) -> tuple[Chain, Floats]:
        """R_IJ = Σ R_ij x_j / x_J and x_J = Σ x_j, which is exact if x is right in each group."""
        pattern, rates = self.pattern, chain.rates
        tops = np.full(pattern.shape[0], -np.inf)
        np.maximum.at(tops, self.groups, logs)
        # The floor keeps a poor first guess from cutting the chain in two.
        shares = np.exp(np.maximum(logs - tops[self.groups], -300.0))
        sums = np.bincount(self.groups, shares)
        shares /= sums[self.groups]
        data = _collect(self.slots, rates.indices, rates.data, shares, pattern.nnz)
        coarse = sparse.csr_array((data, pattern.indices, pattern.indptr), pattern.shape)
        exits = np.bincount(self.groups, shares * chain.exits)
        restart = None if chain.restart is None else self._totals(chain.restart)
        return Chain(coarse, exits, restart, chain.discount), tops + np.log(sums)

    def _totals(self, logs: Floats) -> Floats:
        """ln Σ exp(logs) in each group, of which some may be −∞."""
        tops = np.full(self.pattern.shape[0], np.finfo(float).min)
        np.maximum.at(tops, self.groups, logs)
        with np.errstate(divide="ignore"):
            return tops + np.log(np.bincount(self.groups, np.exp(logs - tops[self.groups])))


@compiled
def _pair(starts: Ints, others: Ints, ties: Floats, logs: Floats, alone: Flags) -> Ints:
    """Give each state a free partner, if their tie is strong for both.

    A state left over follows its strongest tie only to a likelier state. So two long-lived
    states never share a group, inside which nothing would correct their weights.
    """
    size = len(logs)
    strongest = np.zeros(size)
    for i in range(size):
        for entry in range(starts[i], starts[i + 1]):
            strongest[i] = max(strongest[i], ties[entry])
    groups, count = np.full(size, -1, dtype=np.int32), 0
    for i in range(size):
        if groups[i] >= 0:
            continue
        partner, leader, best = i, i, 0.0
        for entry in range(starts[i], starts[i + 1]):
            j, tie = others[entry], ties[entry]
            if alone[i] or alone[j]:
                continue
            if groups[j] < 0 and tie > max(best, _STRONG * max(strongest[i], strongest[j])):
                partner, best = j, tie
            if groups[j] >= 0 and tie == strongest[i] and logs[j] >= logs[i]:
                leader = j
        if partner == i and leader != i:
            groups[i] = groups[leader]
        else:
            groups[i] = groups[partner] = count
            count += 1
    return groups


@compiled
def _merge(
    starts: Ints, sources: Ints, groups: Ints, members: Ints, size: int
) -> tuple[Ints, Ints, Ints]:
    """The slot of each transition, and the sparse rows of the transitions between groups."""
    slots, indices = np.full(len(sources), -1, dtype=np.int32), np.empty_like(sources)
    rows, latest = np.zeros(size + 1, dtype=starts.dtype), np.full(size, -1)
    count = 0
    for i in members:
        row = groups[i]
        for entry in range(starts[i], starts[i + 1]):
            column = groups[sources[entry]]
            if column != row:
                if latest[column] < rows[row]:
                    latest[column], indices[count] = count, column
                    count += 1
                slots[entry] = latest[column]
        rows[row + 1] = count
    return slots, indices[:count].copy(), rows


@compiled
def _collect(slots: Ints, sources: Ints, rates: Floats, shares: Floats, count: int) -> Floats:
    sums = np.zeros(count + 1)  # the last one takes the slot −1
    for entry in range(len(slots)):
        sums[slots[entry]] += rates[entry] * shares[sources[entry]]
    return sums[:count]
