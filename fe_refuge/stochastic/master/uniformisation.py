"""F(t) = Σ_k Poisson(k; Λt) d_k: the chance that a chain has been left by the time t.

d_k is that chance after k steps of I − A/Λ, a matrix with no negative entry. Nothing is
subtracted, so F keeps its relative accuracy however small it is. SciPy's `expm_multiply` bounds
its error only in the norm, and its numbers end at 1e-308.
"""

import logging

import numpy as np
from scipy.special import gammaln

from fe_refuge.stochastic.chain import Chain, log_sum
from fe_refuge.stochastic.compiling import compiled
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.time_limit import check_time

_log = logging.getLogger(__name__)

_TOLERANCE = 1e-8
"""The share of F that the steps not taken may hold. A tighter one costs few more steps."""
_MARGIN = 1.01
"""Λ over the fastest outflow, so that the chance of staying is not a rounding error."""
_WINDOW = 10
"""Standard deviations below the mean count of steps, beyond which terms are below e⁻⁵⁰."""
_WORK_AT_ONCE = 10**8
"""Steps × transitions between two looks at the clock."""
_UNIT = 1e100
"""A probability is held as value × _UNIT^power, with the value between 1/_UNIT and 1."""
_NOTHING = -(2**30)
"""The power of a probability that is zero."""
_FACTORS = np.array([1.0, _UNIT**-1, _UNIT**-2, 0.0])
"""What a value is worth beside one whose power is higher by 0, 1, 2 or more."""


def uniformised(
    chain: Chain, start: Floats, times: Floats, most_steps: int
) -> tuple[Floats, float] | None:
    """ln F at the ascending `times` from ln x = `start`, and the relative error of the last.

    None if that takes more than `most_steps`.
    """
    pace = _MARGIN * float(chain.outflows.max())  # Λ
    mean = pace * float(times[-1])
    if mean > most_steps:
        return None
    log_means = np.log(pace) + np.log(times)
    rates = chain.rates
    step = (rates.indptr, rates.indices, rates.data / pace, 1 - chain.outflows / pace)
    leaky = np.flatnonzero(chain.exits)
    values, powers = _split(start)
    gone, count = np.array([-np.inf]), int(mean) + 2
    while len(gone) <= most_steps:
        flows, most = np.empty(count), 1 + _WORK_AT_ONCE // (rates.nnz + chain.size)
        for piece in np.split(flows, range(most, count, most)):
            check_time()
            piece[:] = _advance(*step, leaky, chain.exits[leaky] / pace, values, powers, len(piece))
        gone = np.append(gone, np.logaddexp.accumulate(np.append(gone[-1], flows))[1:])
        _log.info("master equation: %s steps in time", f"{len(gone):,}")
        # d ≤ 1, and the Poisson weights beyond fall faster than a geometric series.
        rest = _log_poisson(np.array(len(gone)), log_means[-1]) - np.log1p(-mean / len(gone))
        if rest <= _mixed(gone, log_means[-1]) + np.log(_TOLERANCE):
            return np.array([_mixed(gone, each) for each in log_means]), _TOLERANCE
        count = 32 + len(gone) // 16
    return None


def _log_poisson(counts: Ints, log_mean: float) -> Floats:
    return counts * log_mean - np.exp(log_mean) - gammaln(counts + 1)


def _mixed(gone: Floats, log_mean: float) -> float:
    """ln Σ_k Poisson(k) d_k. Since d rises with k, the terms far below the mean do not count."""
    mean = np.exp(log_mean)
    counts = np.arange(max(int(mean - _WINDOW * np.sqrt(mean)), 0), len(gone))
    return log_sum(_log_poisson(counts, log_mean) + gone[counts]) if gone[-1] > -np.inf else -np.inf


def _split(logs: Floats) -> tuple[Floats, Ints]:
    powers = np.maximum(np.ceil(logs / np.log(_UNIT)), _NOTHING).astype(np.int32)
    return np.exp(logs - powers * np.log(_UNIT)), powers


@compiled
def _advance(
    starts: Ints,
    sources: Ints,
    chances: Floats,
    stays: Floats,
    leaky: Ints,
    exits: Floats,
    values: Floats,
    powers: Ints,
    count: int,
) -> Floats:
    """Take `count` steps in place, and give the logarithm of what leaves in each."""
    flows = np.empty(count)
    old, old_powers, new, new_powers = values.copy(), powers.copy(), values.copy(), powers.copy()
    for step in range(count):
        total, power = 0.0, _NOTHING
        for place, i in enumerate(leaky):
            total, power = _add(total, power, exits[place] * old[i], old_powers[i])
        flows[step] = np.log(total) + power * np.log(_UNIT)
        for i in range(len(old)):
            total, power = stays[i] * old[i], old_powers[i]
            # Unsigned indices spare Numba the test for negative ones.
            for entry in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                j = np.uint64(sources[entry])
                total, power = _add(total, power, chances[entry] * old[j], old_powers[j])
            if total > 1:
                total, power = total / _UNIT, power + 1
            while 0 < total < 1 / _UNIT:
                total, power = total * _UNIT, power - 1
            new[i], new_powers[i] = total, power
        old, old_powers, new, new_powers = new, new_powers, old, old_powers
    values[:], powers[:] = old, old_powers
    return flows


@compiled
def _add(total: float, power: int, term: float, its_power: int) -> tuple[float, int]:
    if its_power == power:
        return total + term, power
    if its_power < power:
        return total + term * _FACTORS[min(power - its_power, 3)], power
    return total * _FACTORS[min(its_power - power, 3)] + term, its_power
