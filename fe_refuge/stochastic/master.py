"""The mean time to extinction from the master equation itself, for a few sites."""

import logging
from dataclasses import dataclass

import numpy as np

from fe_refuge.stochastic.decay import quasi_stationary
from fe_refuge.stochastic.mortality import check_mortal
from fe_refuge.stochastic.process import Process
from fe_refuge.stochastic.truncation import shrink, truncate
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.errors import ConvergenceError

_log = logging.getLogger(__name__)

_TOLERANCE = 1e-5
_FIRST_DEPTH = 18.0
_CHECK_DEPTH = 0.8
_ATTEMPTS = 12


@dataclass(frozen=True)
class Exact:
    """The quasi-stationary distribution, whose total decays as exp(−t/T)."""

    log_mean_time: float
    """ln T."""
    states: Ints
    """(states, sites) counts. The empty state is not among them."""
    probabilities: Floats
    truncation_error: float
    """How far ln T moves under a tighter truncation, or the probability at the rim if more."""

    @property
    def state_count(self) -> int:
        return len(self.states)

    @property
    def marginals(self) -> tuple[Floats, ...]:
        """For each site, the probabilities of 0, 1, 2, ... individuals."""
        return tuple(np.bincount(counts, self.probabilities) for counts in self.states.T)

    @property
    def mean_counts(self) -> Floats:
        return self.probabilities @ self.states


def solve_master(process: Process, density: Floats) -> Exact:
    """T = 1/λ, where −λ is the leading eigenvalue of the master equation without the empty state.

    `density` is the established density on each site, or zero. The states are those that can be
    reached from there, with at least one individual on every site.
    """
    start = np.maximum(process.counts(density), 1)
    check_mortal(process, start)
    depth = _FIRST_DEPTH
    for _ in range(_ATTEMPTS):
        exact = _solve_within(process, start, depth)
        error = exact.truncation_error
        _log.info("master equation: ln T = %.6f ± %.0e", exact.log_mean_time, error)
        if error <= _TOLERANCE:
            return exact
        # The error falls about exponentially with the depth.
        depth *= np.clip(np.log(_TOLERANCE / 10) / np.log(min(error, 0.5)), 1.25, 2.5)
    raise ConvergenceError(
        f"The master equation's answer still moves by {error:.1g} as higher counts are let in. "
        "Check that deaths outweigh births at high densities, or use `simulate`."
    )


def _solve_within(process: Process, start: Ints, depth: float) -> Exact:
    whole = truncate(process, start, depth)
    logs = quasi_stationary(whole.chain, whole.guess)
    log_decay, probabilities = whole.chain.log_decay(logs), np.exp(logs)
    error = float(probabilities[whole.rim].sum())
    if whole.rim.any() and error <= _TOLERANCE:
        part = shrink(process, start, whole, logs, _CHECK_DEPTH * depth)
        check = part.chain.log_decay(quasi_stationary(part.chain, part.guess))
        error = max(error, abs(check - log_decay))
    return Exact(-log_decay, whole.states, probabilities, error)
