"""The Hamiltonian, projected on a few fields: H(q, p) = Σ w h(EΦq, EΦp) − pᵀ(ΦᵀKΦ)q."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.model.kinetics import Kinetics
from fe_refuge.support.arrays import Floats
from fe_refuge.support.parallel import total

type Pointwise = Callable[[Kinetics, Floats, Floats], list[Floats]]

# Points × times in one chunk, so that the temporaries stay in the processor's cache.
_CHUNK = 24_000
_SAMPLED_POINTS = 600
_FEW_TIMES = 4


@dataclass(frozen=True, eq=False)
class Subspace:
    """M-orthonormal fields Φ, split by rows over the ranks. Only rank-sized sums are reduced.

    The methods take coefficients as (times, rank).
    """

    hamiltonian: Hamiltonian
    basis: Floats
    values: Floats
    """EΦ."""
    stiffness: Floats
    """ΦᵀKΦ."""

    @classmethod
    def spanning(cls, H: Hamiltonian, *blocks: Floats) -> "Subspace":
        """The span of the columns of `blocks`. Earlier blocks are held more exactly."""
        space = H.space
        subspace = cls(H, np.zeros((space.size, 0)), np.zeros((len(space.weights), 0)), np.eye(0))
        for block in blocks:
            subspace = subspace.extended(block if block.ndim == 2 else block[:, None])
        return subspace

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    def extended(self, fields: Floats) -> "Subspace":
        """With what is new in `fields` added after the present basis."""
        space = self.hamiltonian.space
        values = space.values(fields)
        norms = np.sqrt(space.integral(values**2))
        scaling = 1 / np.where(norms > 0, norms, np.inf)
        fields, values = fields * scaling, values * scaling
        for floor in (1e-14, 0.1):  # the second pass mends the rounding errors of the first
            weighted = values * space.weights[:, None]
            overlap = space.inner(self.values, weighted)
            fields, values = fields - self.basis @ overlap, values - self.values @ overlap
            sizes, turn = np.linalg.eigh(space.inner(values, values * space.weights[:, None]))
            kept = sizes > max(floor, 1e-13 * sizes.max(initial=0))
            turn = space.comm.bcast(turn[:, kept] / np.sqrt(sizes[kept]))
            fields, values = fields @ turn, values @ turn
        basis = np.hstack([self.basis, fields])
        stiffness = np.zeros((basis.shape[1],) * 2)
        stiffness[: self.rank, : self.rank] = self.stiffness
        stiffness[:, self.rank :] = space.inner(basis, space.stiffness(fields))
        stiffness[self.rank :, :] = stiffness[:, self.rank :].T
        return Subspace(self.hamiltonian, basis, np.hstack([self.values, values]), stiffness)

    def rotated(self, turn: Floats) -> "Subspace":
        """The span of Φ `turn`, whose columns are orthonormal."""
        stiffness = turn.T @ self.stiffness @ turn
        return Subspace(self.hamiltonian, self.basis @ turn, self.values @ turn, stiffness)

    def coefficients(self, fields: Floats) -> Floats:
        """Of the projection of a field, or of each column."""
        space = self.hamiltonian.space
        return space.inner(space.mass(fields), self.basis)

    def gradient(self, q: Floats, p: Floats) -> tuple[Floats, Floats, Floats]:
        """H, ∂H/∂q and ∂H/∂p at each time."""
        sums = np.zeros((2 * self.rank + 1, len(q)))
        for rows, kinetics in self.chunks(len(q)):
            values, weights = self.values[rows], self.hamiltonian.space.weights[rows]
            h, by_q, by_p = kinetics("h Q P", values @ q.T, values @ p.T)
            weighted = values.T * weights
            sums[0] += weights @ h
            sums[1 : self.rank + 1] += weighted @ by_q
            sums[self.rank + 1 :] += weighted @ by_p
        sums = total(self.hamiltonian.space.comm, sums).T
        spread_q, spread_p = q @ self.stiffness, p @ self.stiffness
        energy = sums[:, 0] - (p * spread_q).sum(axis=1)
        return energy, sums[:, 1 : self.rank + 1] - spread_p, sums[:, self.rank + 1 :] - spread_q

    def hessian(self, q: Floats, p: Floats) -> tuple[Floats, Floats, Floats]:
        """H_qq, H_qp and H_pp at each time."""
        qq, qp, pp = self.projected(lambda kinetics, *at: kinetics("QQ QP PP", *at), q, p)
        return qq, qp - self.stiffness, pp

    def projected(self, function: Pointwise, q: Floats, p: Floats) -> list[Floats]:
        """ΦᵀEᵀ diag(w g) EΦ at each time, for each g(Q, P) that `function` gives.

        g has low rank in time too, so the costly sums over the points are needed only for
        a few time modes.
        """
        if len(q) < _FEW_TIMES:
            return self._time_by_time(function, q, p)
        modes = self._time_modes(function, q, p)
        first, second = np.triu_indices(self.rank)
        sums = np.zeros((sum(each.shape[1] for each in modes), len(first)))
        for rows, kinetics in self.chunks(max(len(q), len(first) // 4)):
            values = self.values[rows]
            fields = function(kinetics, values @ q.T, values @ p.T)
            amplitudes = np.hstack([each @ mode for each, mode in zip(fields, modes, strict=True)])
            columns = np.ascontiguousarray(values.T)
            products = columns[first] * columns[second]
            sums += (amplitudes.T * self.hamiltonian.space.weights[rows]) @ products.T
        sums = total(self.hamiltonian.space.comm, sums)
        blocks = np.empty((len(sums), self.rank, self.rank))
        blocks[:, first, second] = blocks[:, second, first] = sums
        split = np.split(blocks, np.cumsum([each.shape[1] for each in modes[:-1]], dtype=int))
        return [np.tensordot(mode, each, 1) for mode, each in zip(modes, split, strict=True)]

    def _time_by_time(self, function: Pointwise, q: Floats, p: Floats) -> list[Floats]:
        space, sums = self.hamiltonian.space, np.zeros(())
        for rows, kinetics in self.chunks(self.rank * len(q)):
            values = self.values[rows]
            fields = np.array(function(kinetics, values @ q.T, values @ p.T))
            weights = fields.swapaxes(1, 2) * space.weights[rows]
            sums = sums + (values.T * weights[..., None, :]) @ values
        return list(total(space.comm, sums))

    def _time_modes(self, function: Pointwise, q: Floats, p: Floats) -> list[Floats]:
        space = self.hamiltonian.space
        stride = max(1, len(self.values) * space.comm.size // _SAMPLED_POINTS) | 1
        sample = slice(None, None, stride)
        values = self.values[sample]
        fields = function(self.hamiltonian.kinetics.at(sample), values @ q.T, values @ p.T)
        if space.unknowns < 200:
            return [np.eye(len(q))] * len(fields)
        modes = []
        for gram in total(space.comm, np.array([each.T @ each for each in fields])):
            sizes, vectors = np.linalg.eigh(np.nan_to_num(gram))
            modes.append(vectors[:, sizes > 1e-10 * sizes[-1]])
        return space.comm.bcast(modes)

    def chunks(self, width: int) -> Iterator[tuple[slice, Kinetics]]:
        """Runs of points, for work that holds `width` numbers for each."""
        return chunks(self.hamiltonian.kinetics, len(self.values), width)


def chunks(kinetics: Kinetics, points: int, width: int) -> Iterator[tuple[slice, Kinetics]]:
    length = max(64, _CHUNK // width)
    # A rank with no points gets one empty run, so that its sums have the shape of the others'.
    for start in range(0, max(points, 1), length):
        rows = slice(start, start + length)
        yield rows, kinetics.at(rows)
