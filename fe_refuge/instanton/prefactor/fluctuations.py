"""The Gaussian fluctuations about an instanton, which give the prefactor of its rate.

    1/T = √(K |ṗ·q̇| / 2π) · |D det′(I − CG)|^(−1/2) · exp(−K S)

C is carried forward from the start and G backward from the end, by Riccati equations that
are stable in those directions, to a time in mid-path. ln D = −∫ tr(H_qq C) dt before that
time and −∫ tr(H_pp G) dt after it, and det′ leaves out the mode that shifts the path in time.
This needs every spatial mode, so the matrices here are dense.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fe_refuge.instanton.ends import Ends, lyapunov
from fe_refuge.instanton.path import Curve
from fe_refuge.model.kinetics import Kinetics
from fe_refuge.support.arrays import Floats


class NoPrefactor(Exception):
    """The fluctuations are not Gaussian, or are too many. The message completes 'since ...'."""


_MOST_STEPS = 5000
# Above this many modes, the highest are taken to first order, if they are stiff enough.
_EXACT_MODES, _MOST_MODES, _STIFF = 450, 1200, 6.0


@dataclass(frozen=True)
class Dense:
    """A whole space on one rank, in M-orthonormal modes."""

    modes: Floats
    """Their values at the points."""
    weights: Floats
    stiffness: Floats
    kinetics: Kinetics
    remainder: Floats
    """At each point, the Green's function's diagonal from the modes that are left out."""

    @classmethod
    def of(
        cls,
        values: Floats,
        weights: Floats,
        stiffness: Floats,
        kinetics: Kinetics,
        remainder: Floats,
        rate: float,
    ) -> "Dense":
        """From E, w and K."""
        levels, turn = linalg.eigh(stiffness, values.T * weights @ values)
        count = max(_EXACT_MODES, int(np.searchsorted(levels, _STIFF * rate)))
        if count > _MOST_MODES:
            raise NoPrefactor(f"more than {_MOST_MODES:,} spatial modes fluctuate strongly")
        modes = values @ turn
        remainder = remainder + np.square(modes[:, count:]) @ (1 / (levels[count:] + rate / 2))
        return cls(modes[:, :count], weights, np.diag(levels[:count]), kinetics, remainder)

    def matrix(self, values: Floats) -> Floats:
        return self.modes.T * (self.weights * values) @ self.modes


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
    dense: Dense
    basis: Floats
    """The path's fields at the points."""
    curve: Curve
    ends: Ends

    def spectrum(self) -> Spectrum:
        """Extrapolated from two time steps, and checked against where the path is cut."""
        grid = self.curve.grid
        velocities = [grid.derivative(each) for each in (self.curve.q, self.curve.p)]
        edges = self._edges_until(1e-3)
        overlap = np.abs(
            np.prod([grid.sample(each, edges) for each in velocities], axis=0).sum(axis=1)
        )
        meet = int(np.argmax(overlap[:-3]))
        if overlap[meet] < 1e-4 * np.prod(self.curve.units) * np.prod(self.ends.rates):
            raise NoPrefactor("the path turns a corner")
        pieces = 2 if self.dense.modes.shape[1] > 30 else 4
        coarse, fine = (self._at_step(edges, meet, n) for n in (pieces, 2 * pieces))
        other = (
            coarse
            if self.ends.barrier is None
            else self._at_step(self._edges_until(4e-3), meet, pieces)
        )
        spread = [
            each.log_factor + np.log(np.abs(each.softest)).sum() / 2
            for each in (coarse, fine, other)
        ]
        if not (
            np.ptp(spread) < 0.3 and abs(spread[0] - spread[2]) < 0.03 + abs(spread[0] - spread[1])
        ):
            raise NoPrefactor("its fluctuations are not Gaussian")
        softest = (4 * fine.softest - coarse.softest) / 3
        log_factor = (4 * spread[1] - spread[0]) / 3 - np.log(np.abs(softest)).sum() / 2
        error = abs(spread[1] - spread[0]) / 3 + abs(spread[2] - spread[0])
        return Spectrum(log_factor, softest, fine.others, fine.time, float(error))

    def _edges_until(self, share: float) -> Floats:
        """The time grid. Toward a barrier, it stops where p has fallen to `share` of its peak."""
        grid, edges = self.curve.grid, self.curve.grid.edges
        # A path may be slow, as a front is, while its fluctuations are not.
        longest = (1.5 if self.dense.modes.shape[1] > 150 else 0.6) / self._fastest
        counts = np.append(0, np.cumsum(np.ceil(grid.steps / longest)))
        edges = np.interp(np.arange(counts[-1] + 1), counts, edges)
        if len(edges) > _MOST_STEPS:
            raise NoPrefactor("its path is too slow against the rates, as near a critical size")
        if self.ends.barrier is None:
            return edges
        large = np.linalg.norm(self.curve.p, axis=2) > share * self.curve.units[1]
        last = grid.times[large].max()
        return np.append(edges[edges < last], last)

    @property
    def _fastest(self) -> float:
        """How much ∂²h/∂Q∂P changes along the path, which is what the splitting must follow."""
        slopes = [self._second(time)[1] for time in self.curve.grid.edges]
        return float(np.ptp(slopes, axis=0).max()) / 2

    def _at_step(self, edges: Floats, meet: int, pieces: int) -> Spectrum:
        times = np.interp(
            np.arange((len(edges) - 1) * pieces + 1) / pieces, np.arange(len(edges)), edges
        )
        middle, dense = meet * pieces, self.dense
        _, slope, noise = self._second(times[0])
        start = lyapunov(dense.matrix(slope) - dense.stiffness, dense.matrix(noise))[1]
        covariance, before = self._carried(start, times[: middle + 1], 1 / self.ends.rates[0], 1)
        end, log_end, tail = self._end(times[-1])
        curvature, after = self._carried(end, times[middle:][::-1], tail, -1)

        grid = self.curve.grid
        v, w = (
            self._coordinates(grid.sample(grid.derivative(c), times[[middle]])[0])
            for c in (self.curve.q, self.curve.p)
        )
        roots = np.linalg.eigvals(
            np.eye(len(v)) - covariance @ curvature + np.outer(v, w) / (v @ w)
        )
        roots = roots[np.argsort(np.abs(roots))]
        logs = before + after + np.log(np.abs(roots)).sum() + log_end
        log_factor = float(np.log(abs(v @ w) / (2 * np.pi)) - logs) / 2
        softest = np.append(roots.real, 1.0)[:2]
        return Spectrum(log_factor, softest, np.abs(roots[2:]), times[middle])

    def _end(self, time: float) -> tuple[Floats, float, float]:
        """G at the last time, ln of what divides the squared rate, and the time left after it."""
        dense, (bend, slope, noise) = self.dense, self._second(time)
        if self.ends.barrier is None:
            return (
                lyapunov(dense.matrix(slope) - dense.stiffness, dense.matrix(bend))[1],
                0.0,
                1 / self.ends.rates[1],
            )
        # On the barrier, only the distance to it counts: crossing from δq costs (p·δq)²/4s.
        p = self._coordinates(self.curve.at(np.array([time]))[1][0])
        growth = p @ (dense.matrix(slope) - dense.stiffness) @ p / (p @ p)
        left = p @ dense.matrix(noise) @ p / (4 * growth)
        return -np.outer(p, p) / (2 * left), float(np.log(4 * np.pi * abs(left))), 0.0

    def _carried(
        self, matrix: Floats, times: Floats, tail: float, sign: int
    ) -> tuple[Floats, float]:
        """Solve dX/dt = LX + XL + source + X sink X by Strang's splitting, with ∫ −tr(sink X) dt.

        The linear part is exact for a source that is linear in time, so stiff modes are right.
        """
        dense, steps, logarithm = self.dense, np.abs(np.diff(times)), 0.0
        spans = np.convolve(steps, [0.5, 0.5]) + np.eye(1, len(times))[0] * tail
        earlier = None
        for index, (time, span) in enumerate(zip(times, spans, strict=True)):
            pointwise = self._second(time)
            sink, source = (dense.matrix(each) for each in pointwise[::2][::sign])
            if earlier is not None:
                drift = (
                    dense.matrix(self._second((time + times[index - 1]) / 2)[1]) - dense.stiffness
                )
                matrix = _drifted(matrix, drift, earlier, source, steps[index - 1])
            factors = linalg.lu_factor(np.eye(len(matrix)) - span * matrix @ sink)
            matrix, earlier = linalg.lu_solve(factors, matrix), source
            logarithm += np.log(np.abs(factors[0].diagonal())).sum()
            logarithm -= span * dense.weights @ (pointwise[0] * pointwise[2] * dense.remainder) / 2
        return matrix, logarithm

    def _second(self, time: float) -> list[Floats]:
        q, p = self.curve.at(np.array([time]))
        return self.dense.kinetics("QQ QP PP", self.basis @ q[0], self.basis @ p[0])

    def _coordinates(self, coefficients: Floats) -> Floats:
        return self.dense.modes.T @ (self.dense.weights * (self.basis @ coefficients))


def _drifted(matrix: Floats, drift: Floats, first: Floats, last: Floats, step: float) -> Floats:
    rates, modes = np.linalg.eigh(drift)
    x = np.add.outer(rates, rates) * step
    x[np.abs(x) < 1e-5] = 1e-5
    mean = np.expm1(x) / x
    late = (mean - 1) / x
    matrix, first, last = (modes.T @ each @ modes for each in (matrix, first, last))
    return modes @ (np.exp(x) * matrix + step * ((mean - late) * first + late * last)) @ modes.T
