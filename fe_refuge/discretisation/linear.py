"""Linear solves with K + Eᵀ diag(w c) E by PETSc: factored if small, else by multigrid."""

from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fe_refuge.discretisation.space import Space
from fe_refuge.mesh.versions import lay_out_entries, set_entries
from fe_refuge.model.kinetics import Value
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.errors import ConvergenceError
from fe_refuge.support.parallel import largest

# Up to so many unknowns, a factorisation is faster than multigrid.
_DIRECT_UP_TO = {2: 60_000, 3: 20_000}
_MULTIGRID = {
    "pc_gamg_threshold": "0.01",
    "pc_gamg_coarse_eq_limit": "200",
    "mg_levels_ksp_max_it": "1",
    "mg_coarse_pc_type": "redundant",
}


class Matrices:
    """Assembles the matrices K + Eᵀ diag(w c) E of one space, which share a pattern.

    They are divided by `unit`, since some of PETSc's thresholds are absolute.
    """

    def __init__(self, space: Space, rate: float) -> None:
        self.space, self.rate = space, rate
        self.direct = space.unknowns <= _DIRECT_UP_TO.get(space.dimension, np.inf)
        stiffness = space.local_stiffness.tocoo()
        width = len(space.numbering.numbers)
        cells = space.cells.astype(np.int64)
        pairs = cells[:, :, None] * width + cells[:, None, :]
        pairs[(cells[:, :, None] < 0) | (cells[:, None, :] < 0)] = width * width
        own = stiffness.row.astype(np.int64) * width + stiffness.col
        keys = _pattern(own, pairs.ravel(), width)
        self._slots = np.searchsorted(keys, pairs.ravel())
        self._stiffness = np.zeros(len(keys))
        self._stiffness[np.searchsorted(keys, own)] = stiffness.data
        self._rows, self._columns = [
            space.numbering.numbers[each].astype(PETSc.IntType)
            for each in np.divmod(keys, max(width, 1))
        ]
        self._products = np.einsum("qi,qj->qij", space.table, space.table).reshape(
            len(space.table), -1
        )
        self.unit = largest(space.comm, self._entries(rate, 1.0))
        self._first: Any = None

    def matrix(self, coefficient: Value, stiffness: float = 1.0) -> Any:
        """A new PETSc matrix: (`stiffness` K + Eᵀ diag(w c) E) / `unit`."""
        PETSc.garbage_cleanup(self.space.comm)
        # To lay out the entries costs far more than to copy them, most of all on several ranks.
        matrix = self._laid_out() if self._first is None else self._first.duplicate()
        self.fill(matrix, coefficient, stiffness)
        if self._first is None:
            self._first = matrix
        return matrix

    def _laid_out(self) -> Any:
        sizes = (self.space.size, self.space.unknowns)
        matrix = PETSc.Mat().create(self.space.comm)
        matrix.setSizes((sizes, sizes))
        matrix.setType("aij")
        lay_out_entries(matrix, self._rows, self._columns)
        return matrix

    def fill(self, matrix: Any, coefficient: Value, stiffness: float = 1.0) -> None:
        set_entries(
            matrix, self._rows, self._columns, self._entries(coefficient, stiffness) / self.unit
        )
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)

    def _entries(self, coefficient: Value, stiffness: float) -> Floats:
        blocks = (self.space.weights * coefficient).reshape(
            -1, len(self._products)
        ) @ self._products
        count = len(self._stiffness)
        return (
            stiffness * self._stiffness + np.bincount(self._slots, blocks.ravel(), count + 1)[:-1]
        )

    @cached_property
    def multigrid(self) -> Any:
        """One set-up, for K + `rate` M, which preconditions every matrix of the space."""
        preconditioner = PETSc.PC().create(self.space.comm)
        preconditioner.setType("gamg")
        matrix = self.matrix(self.rate)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        preconditioner.setOperators(matrix)
        preconditioner.setOptionsPrefix("fe_refuge_")
        options = PETSc.Options("fe_refuge_")
        ours = {key: value for key, value in _MULTIGRID.items() if key not in options}
        for key, value in ours.items():
            options[key] = value
        preconditioner.setFromOptions()
        preconditioner.setUp()
        for key in ours:
            del options[key]
        return preconditioner

    def factoriser(self, preconditioner: Any) -> None:
        """Make `preconditioner` an exact factorisation."""
        preconditioner.setType("cholesky")
        space = self.space
        if space.comm.size > 1 or (space.dimension > 1 and space.unknowns > 2000):
            preconditioner.setFactorSolverType("mumps")
        else:
            preconditioner.setFactorOrdering("nd")


def _pattern(first: Ints, second: Ints, width: int) -> Ints:
    """The sorted keys row × width + column that occur in either list."""
    keys = np.concatenate([first, second[second < width * width]])
    rows, columns = np.divmod(keys, max(width, 1))
    merged = sparse.csr_array((np.ones(len(keys), bool), (rows, columns)), (width, width)).tocoo()
    return merged.row.astype(np.int64) * width + merged.col


class _Borrowed:
    """Lends the multigrid cycle to a solver whose own matrix differs."""

    def __init__(self, preconditioner: Any) -> None:
        self._preconditioner = preconditioner

    def apply(self, _: Any, source: Any, result: Any) -> None:
        self._preconditioner.apply(source, result)


def borrow_multigrid(matrices: Matrices, preconditioner: Any) -> None:
    preconditioner.setType("python")
    preconditioner.setPythonContext(_Borrowed(matrices.multigrid))


class LinearSolver:
    """Solves (K + Eᵀ diag(w c) E) u = b, for a c that `update` may change."""

    def __init__(self, matrices: Matrices, coefficient: Value) -> None:
        self._matrices = matrices
        self._matrix = matrices.matrix(coefficient)
        self._source, self._result = self._matrix.createVecs()
        self._krylov = PETSc.KSP().create(matrices.space.comm)
        self._krylov.setOperators(self._matrix)
        if matrices.direct:
            self._krylov.setType("preonly")
            matrices.factoriser(self._krylov.getPC())
        else:
            self._krylov.setType("minres")
            borrow_multigrid(matrices, self._krylov.getPC())

    def update(self, coefficient: Value) -> None:
        self._matrices.fill(self._matrix, coefficient)

    def solve(self, loads: Floats, tolerance: float = 1e-8) -> Floats:
        """The solution for one load, or for each column. Multigrid stops at `tolerance`."""
        if loads.ndim == 2:
            fields = np.empty(loads.shape[::-1])
            for column, field in enumerate(fields):
                field[:] = self.solve(loads[:, column], tolerance)
            return fields.T
        self._krylov.setTolerances(rtol=tolerance, atol=0.0, max_it=1000)
        self._source.array[:] = loads / self._matrices.unit
        self._krylov.solve(self._source, self._result)
        reason = self._krylov.getConvergedReason()
        if reason < 0:
            names = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.isupper()}
            raise ConvergenceError(
                f"A linear solve failed (PETSc says {names.get(reason, reason)}). Look for badly "
                "shaped cells, or coefficients that differ by many orders of magnitude."
            )
        return self._result.array.copy()
