"""The Gaussian fluctuations about an instanton, which give the prefactor of its rate.

    1/T = √(K |ṗ·q̇| / 2π) · |D det′(I − CG)|^(−1/2) · exp(−K S)

The paper stops at the exponent, Eq. (28). C is carried forward from the start and G backward from
the end, by Riccati equations that are stable in those directions, to a time in mid-path.
ln D = −∫ tr(H_qq C) dt before that time and −∫ tr(H_pp G) dt after it, and det′ leaves out the
mode that shifts the path in time. This needs every spatial mode, so the matrices are dense.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from fe_refuge.hamiltonian.basis import Basis
from fe_refuge.hamiltonian.subspace import Subspace
from fe_refuge.instanton.ends import Ends, eigenmodes, lyapunov
from fe_refuge.instanton.path import Curve
from fe_refuge.instanton.prefactor.modes import NoPrefactor, SpatialModes
from fe_refuge.support.arrays import Floats
from fe_refuge.support.parallel import largest
from fe_refuge.support.time_limit import check_time

_MOST_STEPS = 5000
# By the number of modes, since more cost more: the longest step in units of the fastest change,
# and the pieces that it is cut into for the coarser of two runs.
_LONGEST_STEP, _PIECES = {0: 0.6, 151: 1.5}, {0: 4, 31: 2}
# Toward a barrier, the path is cut where p has fallen to these shares of its peak.
_CUT, _EARLIER_CUT = 1e-3, 4e-3
# Gaussian fluctuations give logarithms that agree this well between two time steps, and two cuts.
_BETWEEN_STEPS, _BETWEEN_CUTS = 0.3, 0.03
_CORNER = 1e-4  # of the natural size of ṗ·q̇. Below it, q and p move one after the other
_ENTRIES_AT_ONCE = 200_000  # of the Hessians of several times


@dataclass(frozen=True)
class Spectrum:
    """ln of the rate, less −K S and the powers of K."""

    log_factor: float
    softest: Floats
    """The two eigenvalues of I − CG nearest to zero, which `log_factor` includes."""
    others: Floats
    """The sizes of its other eigenvalues."""
    time: float
    """When C and G meet."""
    error: float = 0.0
    """Of `log_factor`, from the time steps and from where the path is cut."""


@dataclass(frozen=True)
class Fluctuations:
    """About the path `curve` in `subspace`."""

    modes: SpatialModes
    subspace: Subspace
    curve: Curve
    ends: Ends

    def spectrum(self) -> Spectrum:
        """Extrapolated from two time steps, and checked against where the path is cut."""
        grid, comm, edges = self.curve.grid, self.subspace.basis.space.comm, self._edges(_CUT)
        velocities = (grid.sample(grid.derivative(c), edges) for c in (self.curve.q, self.curve.p))
        overlap = comm.bcast(np.abs(np.multiply(*velocities).sum(axis=1)))
        meet, pieces = int(np.argmax(overlap[:-3])), int(self._by_modes(_PIECES))
        if overlap[meet] < _CORNER * np.prod(self.curve.units) * np.prod(self.ends.rates):
            raise NoPrefactor("the path turns a corner")
        runs = [self._at_step(edges, meet, each) for each in (pieces, 2 * pieces)]
        if self.ends.barrier is not None:
            runs.append(self._at_step(self._edges(_EARLIER_CUT), meet, pieces))
        coarse, fine, cut = comm.bcast([*runs, runs[0]][:3])
        logs = [e.log_factor + np.log(np.abs(e.softest)).sum() / 2 for e in (coarse, fine, cut)]
        by_step, by_cut = np.abs(np.subtract(logs[1:], logs[0]))
        if not (np.ptp(logs) < _BETWEEN_STEPS and by_cut < _BETWEEN_CUTS + by_step):
            raise NoPrefactor("its fluctuations are not Gaussian")
        softest = (4 * fine.softest - coarse.softest) / 3
        log_factor = (4 * logs[1] - logs[0]) / 3 - np.log(np.abs(softest)).sum() / 2
        return Spectrum(log_factor, softest, fine.others, fine.time, float(by_step / 3 + by_cut))

    def _by_modes(self, table: dict[int, float] | dict[int, int]) -> float:
        return table[max(each for each in table if each <= self.modes.fields.shape[1])]

    def _edges(self, cut: float) -> Floats:
        """The steps follow the change of ∂²h/∂P∂Q, even where the path is slow, as a front is."""
        H, grid, fields = self.subspace.hamiltonian, self.curve.grid, self.subspace.fields
        slopes = [
            H.slope(fields @ q, fields @ p) for q, p in zip(*self.curve.at(grid.edges), strict=True)
        ]
        longest = self._by_modes(_LONGEST_STEP) * 2 / largest(H.space.comm, np.ptp(slopes, axis=0))
        counts = np.append(0, np.cumsum(np.ceil(grid.steps / longest)))
        edges = np.interp(np.arange(counts[-1] + 1), counts, grid.edges)
        if len(edges) > _MOST_STEPS:
            raise NoPrefactor("its path is too slow against the rates, as near a critical size")
        if self.ends.barrier is None:
            return edges
        last = grid.times[np.linalg.norm(self.curve.p, axis=2) > cut * self.curve.units[1]].max()
        return np.append(edges[edges < last], last)

    def _at_step(self, edges: Floats, meet: int, pieces: int) -> Spectrum:
        places = np.arange((len(edges) - 1) * pieces + 1) / pieces
        times, middle = np.interp(places, np.arange(len(edges)), edges), meet * pieces
        start = lyapunov(*next(self._hessians("PQ PP", times[:1])))[1]
        covariance, before = self._carried(start, times[: middle + 1], 1 / self.ends.rates[0], "PQ")
        end, log_end, tail = self._end(times[-1:])
        curvature, after = self._carried(end, times[middle:][::-1], tail, "QP")

        grid = self.curve.grid
        v, w = (
            self._in_modes @ grid.sample(grid.derivative(each), times[middle : middle + 1])[0]
            for each in (self.curve.q, self.curve.p)
        )
        shift = np.outer(v, w) / (v @ w)
        roots = np.linalg.eigvals(np.eye(len(v)) - covariance @ curvature + shift)
        roots = roots[np.argsort(np.abs(roots))]
        logs = before + after + np.log(np.abs(roots)).sum() + log_end
        log_factor = float(np.log(abs(v @ w) / (2 * np.pi)) - logs) / 2
        softest = np.append(roots.real, 1.0)[:2]
        return Spectrum(log_factor, softest, np.abs(roots[2:]), times[middle])

    def _end(self, time: Floats) -> tuple[Floats, float, float]:
        """G at the last time, ln of what divides the squared rate, and the time left after it."""
        qq, qp, pp = next(self._hessians("QQ QP PP", time))
        if self.ends.barrier is None:
            return lyapunov(qp, qq)[1], 0.0, 1 / self.ends.rates[1]
        # On the barrier, only the distance to it counts: crossing from δq costs (p·δq)²/4s.
        p = self._in_modes @ self.curve.at(time)[1][0]
        left = p @ pp @ p / (4 * (p @ qp @ p) / (p @ p))
        return -np.outer(p, p) / (2 * left), float(np.log(4 * np.pi * abs(left))), 0.0

    def _carried(self, matrix: Floats, times: Floats, tail: float, by: str) -> tuple[Floats, float]:
        """Solve dX/dt = LX + XLᵀ + source + X sink X by Strang's splitting, with ∫ −tr(sink X) dt.

        L is the Hessian `by` "PQ" for C, and `by` "QP" for G. The linear part is exact for a source
        that is linear in time, so stiff modes are right.
        """
        steps, earlier = np.abs(np.diff(times)), None
        spans = np.convolve(steps, [0.5, 0.5]) + np.eye(1, len(times))[0] * tail
        drifts = zip(self._hessians(by, (times[1:] + times[:-1]) / 2), steps, strict=True)
        logarithm, blocks = self._first_order(times, spans), f"{2 * by[0]} {2 * by[1]}"
        for (source, sink), span in zip(self._hessians(blocks, times), spans, strict=True):
            if earlier is not None:
                (drift,), step = next(drifts)
                matrix = _drifted(matrix, drift, earlier, source, step)
            factors = linalg.lu_factor(np.eye(len(matrix)) - span * matrix @ sink)
            matrix, earlier = linalg.lu_solve(factors, matrix), source
            logarithm += np.log(np.abs(factors[0].diagonal())).sum()
        return matrix, logarithm

    def _first_order(self, times: Floats, spans: Floats) -> float:
        """−∫∫ h_QQ h_PP g/2 dx dt, which is what the modes left out add to ln D."""
        H, fields, remainder = self.subspace.hamiltonian, self.subspace.fields, self.modes.remainder
        if not H.space.peak(remainder):
            return 0.0
        if not H.gradient_flow:
            raise NoPrefactor("it would need more spatial modes than can be held")
        states = zip(*(each @ fields.T for each in self.curve.at(times)), strict=True)
        products = np.array([H.at_points("QQ", *s) * H.at_points("PP", *s) for s in states])
        return -float(H.space.integral(spans @ products * remainder)) / 2

    @cached_property
    def _in_modes(self) -> Floats:
        """Takes the path's coefficients to those of the modes."""
        return self.subspace.coefficients(self.modes.fields)

    @cached_property
    def _with_modes(self) -> Subspace:
        """The modes, followed by the path's own fields, which they need not span."""
        H = self.subspace.hamiltonian
        return Subspace(H, Basis.of(H.space, np.hstack([self.modes.fields, self.subspace.fields])))

    def _hessians(self, blocks: str, times: Floats) -> Iterator[Floats]:
        """The `blocks` of the Hessian of H in the modes, at one time after another."""
        count, at_once = len(self._in_modes), 1 + _ENTRIES_AT_ONCE // self._with_modes.rank**2
        q, p = (np.pad(each, ((0, 0), (count, 0))) for each in self.curve.at(times))
        for start in range(0, len(times), at_once):
            check_time(self.subspace.hamiltonian.space.comm)
            rows = slice(start, start + at_once)
            found = self._with_modes.hessian(q[rows], p[rows], blocks)
            yield from found[:, :, :count, :count].swapaxes(0, 1)


def _drifted(matrix: Floats, drift: Floats, first: Floats, last: Floats, step: float) -> Floats:
    """X after a `step` of dX/dt = LX + XLᵀ + source, with a source from `first` to `last`."""
    rates, modes, inverse = eigenmodes(drift)
    x = np.add.outer(rates, rates) * step
    x[np.abs(x) < 1e-5] = 1e-5  # where (eˣ − 1 − x)/x² would lose its digits
    mean = np.expm1(x) / x
    late = (mean - 1) / x
    matrix, first, last = (inverse @ each @ inverse.T for each in (matrix, first, last))
    inner = np.exp(x) * matrix + step * ((mean - late) * first + late * last)
    return (modes @ inner @ modes.T).real
