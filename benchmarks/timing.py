"""What the benchmarks share: clocks, the Poisson unit, and the table that they print."""

import os
import resource
import time
from collections.abc import Callable
from typing import Any

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

COMM = MPI.COMM_WORLD


def timed[T](work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The least wall time of `work` over all ranks, and its value."""
    times = []
    for _ in range(repeats):
        COMM.Barrier()
        start = time.perf_counter()
        value = work()
        times.append(COMM.allreduce(time.perf_counter() - start, op=MPI.MAX))
    return min(times), value


def poisson_seconds(dimension: int, cells: int) -> float:
    """Assembly, GAMG set-up and CG to 1e-8 on a grid of `cells` a side, with the form compiled."""
    make = dolfinx.mesh.create_unit_square if dimension == 2 else dolfinx.mesh.create_unit_cube
    mesh = make(COMM, *[cells] * dimension)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a, load = dolfinx.fem.form([ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx])
    edge = dolfinx.fem.locate_dofs_geometrical(
        space, lambda x: np.isclose(x * (1 - x), 0)[:dimension].any(axis=0)
    )
    fixed = [dolfinx.fem.dirichletbc(0.0, edge, space)]

    def solve() -> None:
        matrix = dolfinx.fem.petsc.assemble_matrix(a, bcs=fixed)
        matrix.assemble()
        vector = dolfinx.fem.petsc.assemble_vector(load)
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        dolfinx.fem.petsc.set_bc(vector, fixed)
        solver = PETSc.KSP().create(COMM)
        solver.setOperators(matrix)
        solver.setType("cg")
        solver.getPC().setType("gamg")
        solver.setTolerances(rtol=1e-8)
        solver.solve(vector, vector.duplicate())
        if solver.getConvergedReason() <= 0:
            raise RuntimeError("The Poisson solve did not converge.")

    return timed(solve, repeats=2)[0]


def peak_gibibytes() -> float:
    """The peak memory of this job so far, summed over the ranks."""
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20


def cube_case(model: Any, dimension: int, length: float, cells: int) -> dict[str, Any]:
    shape = {"shape": "rectangle" if dimension == 2 else "box", "size": [length] * dimension}
    return {"model": model, "refuge": shape, "mesh": {"size": length / cells, "degree": 1}}


def row(what: str, measured: float, bound: float, unit: str, at_least: bool = False) -> None:
    met = measured >= bound if at_least else measured <= bound
    if COMM.rank == 0:
        target = f"{'at least' if at_least else 'at most'} {bound:g}"
        print(
            f"| {what} | {measured:.3g} {unit} | {target} | {'met' if met else 'MISSED'} |",
            flush=True,
        )
