"""What every analysis of a case runs inside."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from fe_refuge.case.case import Case
from fe_refuge.support.errors import InputError
from fe_refuge.support.failures import numerical_failures
from fe_refuge.support.launch import world
from fe_refuge.support.parallel import Comm, on_root, together, working_in_step
from fe_refuge.support.suspicions import suspicions_in_errors
from fe_refuge.support.time_limit import time_limit

_log = logging.getLogger(__name__)


def with_horizon(case: Case, horizon: float | None) -> Case:
    """A `horizon` that is given as an argument replaces the case's own."""
    return case if horizon is None else case.changed({"model.horizon": horizon})


@contextmanager
def running(case: Case, comm: Comm | None) -> Iterator[Comm]:
    """Gives the ranks to work on. Errors from inside name the case's file."""
    if not isinstance(case, Case):
        raise InputError(f"Expected a Case, not {type(case).__name__}. Read a file with load_case.")
    own = getattr(case.refuge.mesh, "comm", None)
    if own is not None and comm is not None and comm.Compare(own) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("The mesh lives on another communicator than `comm`. Leave `comm` out.")
    if comm is None:
        comm = world() if own is None else own
    # The matrices are small, and threads would only fight with other ranks over the cores.
    with (
        threadpool_limits(1),
        case.named_in_errors(),
        limited(comm, case.solver.time_limit),
        suspicions_in_errors(),
        numerical_failures(),
    ):
        _log.info("reading the model and the refuge")
        yield comm


@contextmanager
def limited(comm: Comm, seconds: float | None) -> Iterator[None]:
    """Work of all ranks of `comm`, which they give up together after so many `seconds`."""
    with working_in_step(comm), time_limit(comm, seconds):
        yield


@contextmanager
def each_alone(comm: Comm) -> Iterator[None]:
    """Numerical work with no messages between the ranks. If one stops, all do."""
    with together(comm), numerical_failures():
        yield


def on_root_alone[T](comm: Comm, work: Callable[[], T]) -> T:
    """Numerical `work` of rank 0, whose value every rank gets."""
    return on_root(comm, numerical_failures()(work))
