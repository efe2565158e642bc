"""Fall-backs are tried in order, and none hides a fault of the input."""

import math

from mpi4py import MPI  # noqa: F401  (it loads the library that PETSc needs)

import numpy as np
import pytest
from cases import case, interval, model
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

import fe_refuge
from fe_refuge import ConvergenceError, InputError
from fe_refuge.support.errors import OutOfTime
from fe_refuge.support.strategies import first_success


def failing(error):
    def attempt(*_, **__):
        raise error

    return attempt


def test_the_first_that_converges_answers(caplog):
    strategies = [("a", failing(ConvergenceError("It stalled."))), ("b", lambda: 2), ("c", None)]
    with caplog.at_level("INFO", "fe_refuge"):
        assert first_success(strategies) == 2
    assert caplog.messages == ["It stalled. Trying b."]


def test_the_last_error_is_raised_with_the_earlier_reasons():
    errors = [ConvergenceError("It stalled."), ConvergenceError("Raise the tolerance.")]
    with pytest.raises(ConvergenceError) as caught:
        first_success(zip("ab", map(failing, errors), strict=True))
    assert str(caught.value) == "Raise the tolerance."
    assert caught.value.__notes__ == ["Tried a: It stalled."]


def test_a_fault_of_the_input_is_not_passed_over():
    with pytest.raises(InputError):
        first_success([("a", failing(InputError("A rate is negative."))), ("b", lambda: 2)])


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: np.arange(np.nan),
        lambda: np.linalg.inv(np.zeros((2, 2))),
        lambda: splu(sparse.csc_array((2, 2))),
        lambda: math.exp(1000),
        failing(PETSc.Error(71)),
    ],
)
def test_an_exception_of_a_library_is_a_failure_to_converge(attempt):
    assert first_success([("a", attempt), ("b", lambda: 2)]) == 2
    with pytest.raises(ConvergenceError, match="broke down"):
        first_success([("a", attempt)])


@pytest.mark.parametrize(
    "error", [MemoryError(), OSError(), PETSc.Error(55), RuntimeError(), TypeError(), OutOfTime()]
)
def test_other_faults_and_the_time_limit_are_not_passed_over(error):
    with pytest.raises(type(error)):
        first_success([("a", failing(error)), ("b", lambda: 2)])


def test_a_scan_goes_on_after_a_point_that_breaks_down(monkeypatch):
    monkeypatch.setattr("fe_refuge.solver.findings._warnings", failing(FloatingPointError()))
    rows = fe_refuge.scan(case("sis", interval(5)), {"refuge.length": [5, 1]}).rows
    assert [row["status"] for row in rows] == ["error", "no-population"]
    with pytest.raises(ConvergenceError, match="FloatingPointError"):
        fe_refuge.solve(case("sis", interval(5)))


def test_a_prefactor_that_breaks_down_leaves_the_action(monkeypatch):
    monkeypatch.setattr("fe_refuge.times.mean_time.prefactor_of", failing(OverflowError()))
    site = {"shape": "lattice", "sites": 1, "boundary": "reflecting"}
    result = fe_refuge.solve(case(model("sis", R0=2) | {"capacity": 100}, site))
    assert result.action == pytest.approx(math.log(2) - 0.5, rel=1e-3)
    assert "broke down" in result.no_prefactor
