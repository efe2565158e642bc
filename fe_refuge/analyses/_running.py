"""What every analysis of a case runs inside."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from fe_refuge.case.case import Case
from fe_refuge.support.errors import InputError
from fe_refuge.support.launch import world
from fe_refuge.support.parallel import Comm
from fe_refuge.support.suspicions import suspicions_in_errors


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
    with threadpool_limits(1), case.named_in_errors(), suspicions_in_errors():
        yield comm
