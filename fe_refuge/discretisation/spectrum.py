"""The lowest eigenvalues of (K + Eᵀ diag(w c) E) v = λ M v, by SLEPc."""

import numpy as np
from slepc4py import SLEPc

from fe_refuge.discretisation.linear import Matrices, borrow_multigrid
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import ConvergenceError
from fe_refuge.support.parallel import smallest


def lowest_modes(
    matrices: Matrices, coefficient: Floats, count: int, tolerance: float = 1e-8
) -> tuple[Floats, Floats]:
    """Up to `count` eigenvalues, ascending, and their M-orthonormal modes as columns."""
    space, rate = matrices.space, matrices.rate
    count = min(count, space.unknowns)
    # Shifted to just below the spectrum, the matrix is positive definite.
    floor = smallest(space.comm, coefficient) - 1e-6 * rate
    solver = SLEPc.EPS().create(space.comm)
    operator = matrices.matrix(coefficient - floor)
    solver.setOperators(operator, matrices.matrix(rate, stiffness=0.0))
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    transform = solver.getST()
    if matrices.direct:
        transform.setType("sinvert")
        solver.setTarget(0.0)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        solver.setDimensions(count, min(max(2 * count, count + 20), space.unknowns))
        matrices.factoriser(transform.getKSP().getPC())
    else:
        solver.setType("gd")
        transform.setType("precond")
        solver.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        solver.setDimensions(count)
        borrow_multigrid(matrices, transform.getKSP().getPC())
    transform.getKSP().setType("preonly")
    solver.setTolerances(tolerance, 5000)
    solver.solve()
    if solver.getConverged() < count:
        raise ConvergenceError(
            f"SLEPc found {solver.getConverged()} of {count} eigenvalues. "
            "Try a smaller refuge, or a coarser [mesh] size."
        )
    vector = operator.createVecRight()
    values, modes = np.empty(count), np.empty((space.size, count))
    for index in range(count):
        values[index] = solver.getEigenpair(index, vector).real * rate + floor
        modes[:, index] = vector.array
    modes /= np.sqrt(space.integral(space.values(modes) ** 2))
    modes *= np.where(space.integral(space.values(modes)) < 0, -1.0, 1.0)
    order = np.argsort(values)
    return values[order], modes[:, order]
