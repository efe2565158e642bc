"""F(t) = Σ_j L_j^(k−1)(st) (−Δ)^j a_k: the chance that a chain has been left by a distant time t.

a_k is that chance after k implicit steps x ← s (A + s)⁻¹ x, which subtract nothing and cost the
same however long they are. A mode exp(−λt) enters a_k as z^k with z = s/(λ + s), and the series
is the generating function of the Laguerre polynomials, z^−k exp(−λt) = Σ_j L_j^(k−1)(st) (1 − z)^j.
With k near st a few terms suffice for slow and fast modes alike, so the chain need not have
relaxed: it may pass through several long-lived states. SciPy and SLEPc have exponentials of
matrices, but lose rates below 1e-16 of the fastest.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, repeat

import numpy as np
from scipy.special import eval_genlaguerre

from fe_refuge.stochastic.chain import Chain, log_sum
from fe_refuge.stochastic.decay import converge
from fe_refuge.support.arrays import Floats

_TOLERANCE = 3e-5
"""On F: relative at the last time, and absolute at the others."""
_FIRST_STEPS = 24
"""The least st. With it, a single exponential meets the tolerance whatever its rate."""
_ORDER = 12
"""The last term of the series. Further differences would only magnify the solver's error."""
_STEADY = 1e-8
"""If a step changes no share of x by more than this, no later step does (Collatz and Wielandt)."""
_NEGLIGIBLE = 1e-12
"""Survivors who are this share of those gone can no longer change F."""


def extrapolated(
    chain: Chain, start: Floats, guess: Floats, times: Floats, most_steps: int
) -> tuple[Floats, float] | None:
    """ln F at the ascending `times` from ln x = `start`, and the relative error of the last.

    `guess` is a rough ln x after a step. None if more than `most_steps` are needed.
    """
    logs, errors = np.zeros(len(times)), np.full(len(times), np.inf)
    steps = _FIRST_STEPS
    # Steps that suit one time are too long for much earlier ones, which get their own.
    while (pending := np.flatnonzero(~(errors <= _TOLERANCE))).size:
        last = pending[-1]
        if (most_steps := most_steps - steps - _ORDER) < 0:
            return None
        walk = _walk(replace(chain, discount=steps / times[last]), start, guess)
        gone = np.logaddexp.accumulate([-np.inf, *islice(walk, steps + _ORDER)])
        for index in pending:
            logs[index], errors[index] = _series(gone, steps * (times[index] / times[last]))
        earlier = pending[pending < len(times) - 1]
        errors[earlier] *= np.exp(logs[earlier])
        steps = _FIRST_STEPS if errors[last] <= _TOLERANCE else 2 * steps
    return logs, max(float(errors[-1]), _STEADY * _FIRST_STEPS)


def _walk(chain: Chain, start: Floats, guess: Floats) -> Iterator[float]:
    """ln(a_(k+1) − a_k) for k = 0, 1, ..."""
    alive, gone, steady = log_sum(start), -np.inf, False
    before, logs = start - alive, guess
    while alive > gone + np.log(_NEGLIGIBLE):
        if not steady:
            logs = converge(replace(chain, restart=before), logs)
            before, steady = logs, bool(np.ptp(logs - before) < _STEADY)
            turnover = chain.log_turnover(logs)
            leaves, stays = chain.log_decay(logs) - turnover, np.log(chain.discount) - turnover
        yield alive + leaves
        alive, gone = alive + stays, np.logaddexp(gone, alive + leaves)
    yield from repeat(-np.inf)


def _series(gone: Floats, steps: float) -> tuple[float, float]:
    """ln F at st = `steps` from ln a, and its relative error."""
    first = max(round(steps) - _ORDER // 2, 1)
    window = gone[first : first + _ORDER + 1]
    values, orders = np.exp(window - window[-1]), np.arange(_ORDER + 1)
    differences = [(-1) ** order * np.diff(values, order)[0] for order in range(_ORDER + 1)]
    sums = np.cumsum(eval_genlaguerre(orders, first - 1, steps) * differences)
    # The terms oscillate as cos 2√(j st), so the error is how far the sum moves in half a period.
    compared = math.ceil(math.pi * math.sqrt(_ORDER / steps))
    error = np.abs(sums[-1 - compared :] - sums[-1]).max()
    # A sum below its own error says only that F is no larger than that.
    value = max(sums[-1], error, np.finfo(float).tiny)
    return float(window[-1] + np.log(value)), float(error / value)
