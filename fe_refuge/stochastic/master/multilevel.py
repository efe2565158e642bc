"""One cycle of multilevel aggregation for the x of a Chain. It never subtracts probabilities."""

from dataclasses import dataclass

import numpy as np

from fe_refuge.stochastic.chain import Chain, log_sum
from fe_refuge.stochastic.compiling import compiled
from fe_refuge.stochastic.master.aggregation import Grouping
from fe_refuge.stochastic.master.elimination import Band
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.errors import ConvergenceError
from fe_refuge.support.time_limit import check_time

_DIRECT_WORK = 1e7
_SWEEPS = 2
_SPARED = 100
"""States that stay out of all groups once shifts are needed. An error within a group moves the
coarse λ in proportion to the group's probability, which must not swamp the gap to the next mode."""


@dataclass(frozen=True)
class Hierarchy:
    """Ever coarser groupings, down to a chain that is cheap to eliminate."""

    groupings: tuple[Grouping, ...]
    band: Band
    shifts: int
    """See `Band.improve`."""

    @classmethod
    def of(cls, chain: Chain, logs: Floats, shifts: int) -> "Hierarchy":
        """The groupings that suit the distribution ln x = `logs`."""
        groupings = []
        while (band := Band.of(chain)).work > _DIRECT_WORK and band.width > 8:
            check_time()
            grouping = Grouping.of(chain, logs, _SPARED if shifts else 0)
            if grouping.pattern.shape[0] == chain.size:
                break
            groupings.append(grouping)
            chain, logs = grouping.coarsen(chain, logs)
            if not chain.drains:  # across large groups, the rates toward the exits round to 0
                raise ConvergenceError(
                    "Extinction is too rare for the master equation on these sites: its rates "
                    "pass the range of a float. Lower `capacity`, or use `solve`."
                )
        return cls(tuple(groupings), band, shifts)

    def improve(self, chain: Chain, logs: Floats, level: int = 0) -> Floats:
        """A W-cycle: sweeps settle neighbouring states, and coarser chains all the rest."""
        check_time()
        if level == len(self.groupings):
            logs = self.band.improve(chain, logs, self.shifts)
        else:
            grouping = self.groupings[level]
            logs = smooth(chain, logs)
            coarse, sums = grouping.coarsen(chain, logs)
            better = self.improve(coarse, sums, level + 1)
            if level + 1 < len(self.groupings):
                better = self.improve(coarse, better, level + 1)
            logs = smooth(chain, logs + (better - sums)[grouping.groups])
        return logs - log_sum(logs)


def smooth(chain: Chain, logs: Floats) -> Floats:
    """Gauss–Seidel sweeps of x_i ← (λ x_i + Σ_j R_ij x_j) / outflow_i, up and down.

    With a restart, (λ + s) b_i takes the place of λ x_i.
    """
    rates = chain.rates
    # x = value × exp(scale). Most neighbours share a scale, which saves an exponential.
    scales = 200 * np.rint(logs / 200)
    values = np.exp(logs - scales)
    turnover = chain.log_turnover(logs)
    if chain.restart is None:
        decay, feed = np.exp(turnover), np.zeros(chain.size)
    else:
        returns = turnover + log_sum(logs) + chain.restart
        decay, feed = 0.0, np.exp(np.minimum(returns - scales, 400))
    _sweep(rates.indptr, rates.indices, rates.data, chain.outflows, decay, feed, values, scales)
    return scales + np.log(values)


@compiled
def _sweep(
    starts: Ints,
    sources: Ints,
    rates: Floats,
    outflows: Floats,
    decay: float,
    feed: Floats,
    values: Floats,
    scales: Floats,
) -> None:
    size = len(values)
    for sweep in range(2 * _SWEEPS):
        for place in range(size):
            i = size - 1 - place if sweep % 2 else place
            inflow, scale = decay * values[i] + feed[i], scales[i]
            # Unsigned indices spare Numba the test for negative ones.
            for entry in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                j = np.uint64(sources[entry])
                flow = rates[entry] * values[j]
                inflow += flow if scales[j] == scale else flow * np.exp(min(scales[j] - scale, 400))
            values[i] = min(max(inflow / outflows[i], 1e-100), 1e100)
