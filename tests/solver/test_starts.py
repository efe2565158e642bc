"""A start that fails costs time, and never the answer."""

from mpi4py import MPI

import pytest

import fe_refuge
from fe_refuge import Case, ConvergenceError
from fe_refuge.solver import extinction

LINE = Case(model="sis", refuge={"shape": "interval", "length": 8})


def test_fixed_points_that_are_not_found_are_sought_on_a_finer_mesh(monkeypatch):
    expected, find, cells = fe_refuge.solve(LINE, MPI.COMM_SELF).action, extinction.fixed_points, []

    def failing_once(problem, level, *guess):
        cells.append(level.mesh.domain.cell_count)
        if len(cells) == 1:
            raise ConvergenceError("They were not found.")
        return find(problem, level, *guess)

    monkeypatch.setattr(extinction, "fixed_points", failing_once)
    assert fe_refuge.solve(LINE, MPI.COMM_SELF).action == pytest.approx(expected, rel=1e-3)
    assert cells == [cells[0], 2 * cells[0]]
