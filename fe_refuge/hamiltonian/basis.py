"""A few fields Φ in which a path is expanded: Q(t) = Φ q(t) and P(t) = Φ p(t)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fe_refuge.discretisation.space import Space
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.parallel import total

type Rows = slice | Ints
type Pointwise = Callable[[Rows, list[Floats]], list[Floats]]
"""From some points, and every Q and then every P there, to a value for each pair of fields."""

# Points × times in one chunk, so that the temporaries stay in the processor's cache.
_CHUNK = 24_000
# A direction is new if its squared length exceeds rounding. The second pass mends the first.
_NEW_ABOVE = (1e-14, 0.1)
_ROUNDING = 1e-13
# Sums over time modes pay from so many times, up to this rank, and from so many unknowns.
_FEWEST_TIMES, _HIGHEST_RANK, _FEWEST_UNKNOWNS = 4, 150, 200
# The time modes come from so many points, down to this share of the first one's square.
_SAMPLED_POINTS, _SMALLEST_MODE = 600, 1e-10
# A sample has so many points, or so many for each entry of a matrix. It errs by under a percent,
# and pays if it is this share of all.
_LEAST_SAMPLE, _SAMPLE_AN_ENTRY, _WORTH_SAMPLING = 8000, 20, 0.3


@dataclass(frozen=True, eq=False)
class Basis:
    """Φ is split by rows over the ranks, and only sums of its rank's size are reduced.

    Coefficients q and p are (times, rank).
    """

    space: Space
    fields: Floats
    """Φ."""
    values: Floats
    """EΦ."""
    sampled: bool = False
    """Whether `products` may come from a sample of the points, as those that only steer Newton."""

    @classmethod
    def of(cls, space: Space, fields: Floats) -> "Basis":
        """The columns of `fields` as they are."""
        return cls(space, fields, space.values(fields))

    @property
    def rank(self) -> int:
        return self.fields.shape[1]

    def extended(self, fields: Floats) -> "Basis":
        """With what is new in `fields` added at the end, so that ΦᵀMΦ = I still holds."""
        space = self.space
        values = space.values(fields)
        norms = np.sqrt(space.integral(values**2))
        scaling = 1 / np.where(norms > 0, norms, np.inf)
        fields, values = fields * scaling, values * scaling
        for floor in _NEW_ABOVE:
            overlap = space.inner(self.values, values * space.weights[:, None])
            fields, values = fields - self.fields @ overlap, values - self.values @ overlap
            sizes, turn = np.linalg.eigh(space.inner(values, values * space.weights[:, None]))
            kept = sizes > max(floor, _ROUNDING * sizes.max(initial=0))
            turn = space.comm.bcast(turn[:, kept] / np.sqrt(sizes[kept]))
            fields, values = fields @ turn, values @ turn
        fields, values = np.hstack([self.fields, fields]), np.hstack([self.values, values])
        return replace(self, fields=fields, values=values)

    def chunks(
        self, times: int, least: int = 64, sample: tuple[Ints, Floats] | None = None
    ) -> Iterator[tuple[Rows, Floats, Floats]]:
        """Runs of points, each with its weights and with EΦ as (fields, points, rank)."""
        chosen, weights = sample or (None, self.space.by_field(self.space.weights)[0])
        values, length = self.space.by_field(self.values), max(least, _CHUNK // times)
        # A rank with no points gets one empty run, so that its sums have the shape of the others'.
        for start in range(0, max(len(weights), 1), length):
            run = slice(start, start + length)
            rows = run if chosen is None else chosen[run]
            yield rows, weights[run], values[:, rows]

    @cached_property
    def _sample(self) -> tuple[Ints, Floats] | None:
        """Points at even steps through their leverage w |EΦ|², with weights that make up for it."""
        space, values = self.space, self.space.by_field(self.values)
        count = max(_LEAST_SAMPLE, _SAMPLE_AN_ENTRY * self.rank**2)
        if not self.sampled or count > _WORTH_SAMPLING * total(space.comm, values.shape[1]):
            return None
        weights = space.weights[: values.shape[1]]
        chances = np.minimum(
            weights * np.einsum("fpr,fpr->p", values, values) * count / self.rank, 1
        )
        # A random offset in each step keeps the sample from beating against the mesh.
        ends = np.cumsum(chances)
        marks = np.arange(np.ceil(ends.max(initial=0)))
        marks += np.random.default_rng(0).random(len(marks))
        rows, hits = np.unique(np.searchsorted(ends, marks[marks < ends[-1:]]), return_counts=True)
        return rows, hits * weights[rows] / chances[rows]

    def products(self, function: Pointwise, q: Floats, p: Floats) -> Floats:
        """ΦᵀEᵀ diag(w g) EΦ as (g, times, rank, rank), for each g(Q, P) that `function` gives.

        g has low rank in time too, so the costly sums over the points are needed only for
        a few time modes.
        """
        if len(q) < _FEWEST_TIMES or self.rank > _HIGHEST_RANK:
            return self._time_by_time(function, q, p)
        count, modes = self.space.fields, self._time_modes(function, q, p)
        first, second = np.nonzero(np.tri(self.rank) + (count > 1))  # one field's are symmetric
        sums = np.zeros((sum(each.shape[1] for each in modes), len(first)))
        for rows, weights, values in self.chunks(max(len(q), len(first) // 4), 64, self._sample):
            at = function(rows, on_points(values, q, p))
            columns = np.ascontiguousarray(values.swapaxes(1, 2))
            for pair, (i, j) in enumerate(np.ndindex(count, count)):
                amplitudes = np.hstack(list(map(np.matmul, at[pair :: count**2], modes)))
                sums += (amplitudes.T * weights) @ (columns[i, first] * columns[j, second]).T
        sums = total(self.space.comm, sums)
        blocks = np.empty((len(sums), self.rank, self.rank))
        blocks[:, second, first] = sums
        blocks[:, first, second] = sums
        split = np.split(blocks, np.cumsum([each.shape[1] for each in modes[:-1]], dtype=int))
        found = np.array([np.tensordot(m, each, 1) for m, each in zip(modes, split, strict=True)])
        if self._sample:  # only the change in time is sampled: the rest may all but cancel with K
            found += self._time_by_time(function, q[:1], p[:1]) - found[:, :1]
        return found

    def _time_by_time(self, function: Pointwise, q: Floats, p: Floats) -> Floats:
        count, sums = self.space.fields, np.zeros(())
        for rows, weights, values in self.chunks(self.rank * len(q), least=4 * self.rank):
            found = np.array(function(rows, on_points(values, q, p))).swapaxes(1, 2) * weights
            for pair, (i, j) in enumerate(np.ndindex(count, count)):
                sums = sums + (values[i].T * found[pair :: count**2, :, None]) @ values[j]
        return total(self.space.comm, sums)

    def _time_modes(self, function: Pointwise, q: Floats, p: Floats) -> list[Floats]:
        space, values = self.space, self.space.by_field(self.values)
        stride = max(1, values.shape[1] * space.comm.size // _SAMPLED_POINTS) | 1
        sample = slice(None, None, stride)
        found = np.array(function(sample, on_points(values[:, sample], q, p)))
        count = len(found) // space.fields**2
        if space.unknowns < _FEWEST_UNKNOWNS:
            return [np.eye(len(q))] * count
        grams = total(space.comm, found.swapaxes(1, 2) @ found)
        sizes, modes = np.linalg.eigh(
            np.nan_to_num(grams.reshape(count, -1, len(q), len(q)).sum(1))
        )
        kept = sizes > _SMALLEST_MODE * sizes[:, -1:]
        return space.comm.bcast([each[:, own] for each, own in zip(modes, kept, strict=True)])


def on_points(values: Floats, q: Floats, p: Floats) -> list[Floats]:
    """Every Q and then every P as (points, times), from EΦ as (fields, points, rank)."""
    return [each @ coefficients.T for coefficients in (q, p) for each in values]
