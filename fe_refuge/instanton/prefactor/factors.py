"""Sparse factors of K + σM − Eᵀ diag(w c) E, for many solves at once and for its determinant."""

import math

import numpy as np
from petsc4py import PETSc

from fe_refuge.discretisation.linear import Matrices
from fe_refuge.instanton.prefactor.modes import NoPrefactor
from fe_refuge.support.arrays import Floats
from fe_refuge.support.time_limit import check_time

# The places in MUMPS's tables: to ask for a determinant, its mantissa, and its power of two.
_WANTED, _MANTISSA, _EXPONENT = 33, 12, 34
# A difference over this share of the lowest eigenvalue balances rounding and truncation.
_STEP = 1e-7


class Factors:
    """For one slope c, and any σ that makes the matrix positive definite."""

    def __init__(self, matrices: Matrices, slope: Floats) -> None:
        self._matrices, self._slope = matrices, slope
        self._shift = math.nan  # that of the present factors, if they have the plain slope
        self._matrix = matrices.matrix(matrices.rate, slope)
        self._cholesky = PETSc.PC().create(matrices.space.comm)
        self._cholesky.setOperators(self._matrix)
        self._cholesky.setType("cholesky")
        self._cholesky.setFactorSolverType("mumps")
        self._cholesky.setFactorSetUpSolverType()
        self._factors = self._cholesky.getFactorMatrix()
        self._factors.setMumpsIcntl(_WANTED, 1)

    def solve(self, shift: float, loads: Floats) -> Floats:
        """The solution for each column."""
        if shift != self._shift:
            self._factorise(shift, self._slope)
        self._shift, space = shift, self._matrices.space
        sizes = (space.size, space.unknowns), (PETSc.DECIDE, loads.shape[1])
        source, result = (PETSc.Mat().createDense(sizes, comm=space.comm).setUp() for _ in range(2))
        source.getDenseArray()[:] = loads / self._matrices.unit
        source.assemble()
        self._factors.matSolve(source, result)
        return np.array(result.getDenseArray(), order="C")

    def traces(self, shift: float, gap: float, weights: Floats) -> list[float]:
        """∫ g(x) G(x, x) dx for each row g of `weights`, where G is the inverse of the matrix.

        That is the slope of ln det as g is added to σ. No eigenvalue is below `gap`.
        """
        (base, power), found = self._factorise(shift, self._slope), []
        for each in weights:
            step = _STEP * gap / (self._matrices.space.peak(each) or 1.0)
            mantissa, exponent = self._factorise(shift, self._slope - step * each)
            found.append(math.log(math.ldexp(mantissa / base, exponent - power)) / step)
        return found

    def _factorise(self, shift: float, slope: Floats) -> tuple[float, int]:
        """The determinant, as a mantissa and a power of two."""
        check_time(self._matrices.space.comm)
        self._matrices.fill(self._matrix, shift, slope)
        self._cholesky.setUp()
        self._shift = math.nan
        mantissa = self._factors.getMumpsRinfog(_MANTISSA)
        if self._factors.getMumpsInfog(1) < 0 or not mantissa > 0:
            raise NoPrefactor("the matrix of its fast modes could not be factorised")
        return mantissa, self._factors.getMumpsInfog(_EXPONENT)
