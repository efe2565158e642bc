"""All that the solvers know of space.

A stiffness matrix K, a map E from unknowns to quadrature points, and weights w. The mass
matrix is M = Eᵀ diag(w) E. Meshes, lattices and networks all come down to these.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.parallel import Comm, Exchange, largest, ownership, total


@dataclass(frozen=True, eq=False)
class Numbering:
    """The unknowns that a rank touches: first its own, then other ranks' (its ghosts)."""

    comm: Comm
    owned: int
    numbers: Ints
    """The global number of each."""
    total: int
    ghosts: Exchange

    @classmethod
    def of(cls, comm: Comm, owned: int, touched: Ints) -> tuple["Numbering", Ints]:
        """The numbering, and the local index of each global number in `touched` (or −1)."""
        starts = ownership(comm, owned)
        local = np.where(touched >= 0, touched - starts[comm.rank], -1)
        foreign = (touched >= 0) & ((local < 0) | (local >= owned))
        ghosts, which = np.unique(touched[foreign], return_inverse=True)
        local[foreign] = owned + which
        numbers = np.concatenate([starts[comm.rank] + np.arange(owned), ghosts])
        return cls(comm, owned, numbers, int(starts[-1]), Exchange(comm, owned, ghosts)), local

    def with_ghosts(self, fields: Floats) -> Floats:
        if self.comm.size == 1:
            return fields
        return np.concatenate([fields, self.ghosts.fetch(fields)])

    def summed(self, local: Floats) -> Floats:
        """The transpose of `with_ghosts`. It overwrites `local`."""
        if self.comm.size > 1:
            self.ghosts.add_back(local[self.owned :], local[: self.owned])
        return local[: self.owned]


def selection(indices: Ints, columns: int) -> sparse.csr_array:
    """The matrix that picks the entries `indices` of a vector, and gives 0 for the index −1."""
    kept = indices >= 0
    starts = np.concatenate([[0], np.cumsum(kept)])
    return sparse.csr_array((np.ones(starts[-1]), indices[kept], starts), (len(indices), columns))


@dataclass(frozen=True, eq=False)
class Space:
    """Fields are arrays with a row for each owned unknown, and perhaps several columns.

    The sparse matrices hold this rank's cells only, so their sum over the ranks is the whole.
    """

    numbering: Numbering
    dimension: int
    diffusion: sparse.csr_array
    """∫ D ∇u·∇v."""
    leak: sparse.csr_array
    """∮ D u v / ℓ over Robin edges. K is the sum of the two."""
    cells: Ints
    """The local unknowns of each cell, with −1 on an absorbing edge."""
    table: Floats
    """(points of a cell, unknowns of a cell): the block of E."""
    weights: Floats

    @property
    def comm(self) -> Comm:
        return self.numbering.comm

    @property
    def size(self) -> int:
        return self.numbering.owned

    @property
    def unknowns(self) -> int:
        return self.numbering.total

    @cached_property
    def local_stiffness(self) -> sparse.csr_array:
        return self.diffusion + self.leak if self.leak.nnz else self.diffusion

    @cached_property
    def _pick(self) -> sparse.csr_array:
        return selection(self.cells.ravel(), len(self.numbering.numbers))

    @cached_property
    def _drop(self) -> sparse.csc_array:
        return self._pick.T

    def local_mass(self) -> sparse.csr_array:
        """This rank's share of M."""
        to_points = sparse.kron(sparse.eye_array(len(self.cells)), self.table) @ self._pick
        return sparse.csr_array(to_points.T @ sparse.diags_array(self.weights) @ to_points)

    def scaled(self, factor: float) -> "Space":
        """The same refuge with all lengths times `factor`, in the old unit of volume."""
        if factor == 1:
            return self
        return replace(self, diffusion=self.diffusion / factor**2, leak=self.leak / factor)

    def apply(self, matrix: sparse.csr_array, fields: Floats) -> Floats:
        return self.numbering.summed(matrix @ self.numbering.with_ghosts(fields))

    def stiffness(self, fields: Floats) -> Floats:
        """K u."""
        return self.apply(self.local_stiffness, fields)

    def mass(self, fields: Floats) -> Floats:
        """M u."""
        return self.load(self.values(fields))

    def values(self, fields: Floats) -> Floats:
        """E u: the fields at the quadrature points."""
        return _blockwise(self.table, self._pick @ self.numbering.with_ghosts(fields))

    def load(self, values: Floats) -> Floats:
        """Eᵀ diag(w) g: the integrals of g against every basis function."""
        weighted = values * self.weights.reshape(-1, *[1] * (values.ndim - 1))
        return self.numbering.summed(self._drop @ _blockwise(self.table.T, weighted))

    def integral(self, values: Floats) -> Any:
        """∫ g dx, from g at the quadrature points."""
        return total(self.comm, self.weights @ values)

    def inner(self, first: Floats, second: Floats) -> Any:
        """uᵀv, over all ranks."""
        return total(self.comm, first.T @ second)

    def peak(self, field: Floats) -> float:
        """The largest size of any entry."""
        return max(largest(self.comm, np.abs(field)), 0.0)


def _blockwise(block: Floats, rows: Floats) -> Floats:
    """Multiply each cell's run of `rows` by `block`."""
    if block.shape == (1, 1):
        return rows
    if rows.ndim == 1:
        return (rows.reshape(-1, block.shape[1]) @ block.T).ravel()
    cells, columns = len(rows) // block.shape[1], rows.shape[1]
    product = block @ rows.reshape(cells, block.shape[1], columns)
    return product.reshape(cells * block.shape[0], columns)
