"""Inverse iteration on a narrow chain, by Gaussian elimination without subtraction.

Each pivot is the sum of the rates that still leave its state, as in the algorithm of Grassmann,
Taksar and Heyman. So every entry keeps its relative accuracy, however slow the decay is.
"""

from dataclasses import dataclass

import numpy as np

from fe_refuge.stochastic.chain import Chain, reached
from fe_refuge.stochastic.compiling import compiled
from fe_refuge.support.arrays import Floats, Ints

_ITERATIONS = 4
_SETTLED = 1e-10
_CLOSEST = 1e-8


@dataclass(frozen=True)
class Band:
    """An order of the states in which no transition spans more than `width` places."""

    places: Ints
    width: int

    @classmethod
    def of(cls, chain: Chain) -> "Band":
        """Nearest to the exits first. Each pivot then includes a direct step, and is not tiny."""
        rates = chain.rates
        places = np.argsort(reached(rates, np.flatnonzero(chain.exits)))
        spans = np.repeat(places, np.diff(rates.indptr)) - places[rates.indices]
        return cls(places, int(np.abs(spans).max(initial=0)))

    @property
    def work(self) -> int:
        """About how many operations the elimination takes."""
        return len(self.places) * self.width**2

    def improve(self, chain: Chain, logs: Floats, shifts: int) -> Floats:
        """x ← (A − σ)⁻¹x a few times, where dx/dt = −A x.

        At first σ = 0, which is slow if a second mode decays almost as slowly as the first.
        Then σ is raised up to `shifts` times, by Noda's rule, which keeps it below λ.
        A chain with a restart needs no iteration: x = (A + s)⁻¹b.
        """
        ordered, shift = np.empty(chain.size), 0.0
        if chain.restart is not None:
            ordered[self.places] = chain.restart
            _substitute(self._factorise(chain, -chain.discount), ordered, self.width)
            return (ordered - ordered.max())[self.places]
        ordered[self.places] = logs
        for _ in range(shifts + 1):
            factors, changes = self._factorise(chain, shift), []
            for _ in range(_ITERATIONS):
                before = ordered - ordered.max()
                ordered = before.copy()
                _substitute(factors, ordered, self.width)
                changes.append(np.ptp(ordered - before))
            room = np.exp((before - ordered).min())  # λ − σ is at least this
            if changes[-1] < max(changes[-2] / 2, _SETTLED) or room <= _CLOSEST * shift:
                break
            shift += 0.9 * room
        return (ordered - ordered.max())[self.places]

    def _factorise(self, chain: Chain, shift: float) -> Floats:
        """The logarithms of the triangular factors of A − σ, as a band."""
        rates = chain.rates.tocoo()
        source, target = self.places[rates.col], self.places[rates.row]
        band, exits = np.zeros((chain.size, 2 * self.width + 1)), np.empty(chain.size)
        band[source, self.width + target - source] = rates.data
        exits[self.places] = chain.exits - shift
        _eliminate(band, exits, self.width)
        with np.errstate(divide="ignore"):
            return np.log(band, out=band)


@compiled
def _eliminate(band: Floats, exits: Floats, width: int) -> None:
    """Take out the states from the last to the first, passing on what flows through each."""
    for k in range(len(band) - 1, -1, -1):
        reach = min(k, width)
        onward = band[k, width - reach : width]
        band[k, width] = pivot = exits[k] + onward.sum()
        for i in range(k - reach, k):
            share = band[i, width + k - i] / pivot
            if share > 0:
                exits[i] += share * exits[k]
                row = band[i, width + k - i - reach :]
                for j in range(reach):
                    row[j] += share * onward[j]


@compiled
def _substitute(band: Floats, logs: Floats, width: int) -> None:
    """Both triangular solves in place, with the factors and the vector as logarithms."""
    size = len(logs)
    terms = np.empty(width + 1)
    for k in range(size - 1, -1, -1):
        reach = min(size - 1 - k, width)
        terms[0] = logs[k]
        for gap in range(1, reach + 1):
            terms[gap] = logs[k + gap] + band[k + gap, width - gap]
        logs[k] = _log_sum(terms[: reach + 1]) - band[k, width]
    for k in range(size):
        reach = min(k, width)
        terms[0] = logs[k]
        for gap in range(1, reach + 1):
            terms[gap] = logs[k - gap] + band[k - gap, width + gap] - band[k, width]
        logs[k] = _log_sum(terms[: reach + 1])


@compiled
def _log_sum(terms: Floats) -> float:
    """`log_sum` for compiled code, which skips the many terms that are too small to count."""
    top, total = terms.max(), 0.0
    for term in terms:
        if term > top - 40:
            total += np.exp(term - top)
    return top + np.log(total)
