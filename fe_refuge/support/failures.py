"""Exceptions of NumPy, SciPy and PETSc that only mean that a method has failed."""

import logging
import sys
import traceback
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from fe_refuge.support.errors import ConvergenceError, RefugeError
from fe_refuge.support.parallel import all_arrive

_log = logging.getLogger(__name__)

# PETSc's codes for memory, missing features, signals, files, the system and MPI.
_OF_MACHINE = {55, 56, 57, 59, 65, 66, 67, 79, 86, 87, 88, 92, 98}
_IN_CALLBACK = {-1, 101}
_ALONE = "It struck only some of the ranks."


@contextmanager
def numerical_failures() -> Iterator[None]:
    """Turn such an exception into a ConvergenceError, if it strikes all ranks at one place.

    The small matrices are the same on every rank, so it usually does. Otherwise the others
    cannot follow this rank to a fall-back, and the exception goes on its way to end the job.
    """
    try:
        yield
    except Exception as error:
        if not _is_numerical(error) or _ALONE in getattr(error, "__notes__", ()):
            raise
        lines = [line for _, line in traceback.walk_tb(error.__traceback__)]
        if not all_arrive(zlib.crc32(repr((type(error), lines[:2])).encode())):
            error.add_note(_ALONE)
            raise
        _log.debug("%s", traceback.format_exc())
        cause = f"{type(error).__name__}: {str(error).strip().rpartition('\n')[2]}"
        # Its frames would keep the failed attempt's matrices alive through the next.
        raise ConvergenceError(
            f"The computation broke down ({cause}). Try slightly different parameters, or a "
            "[mesh] size."
        ) from error.with_traceback(None)


def _is_numerical(error: BaseException) -> bool:
    if isinstance(error, RefugeError | OSError):
        return False
    petsc = sys.modules.get("petsc4py.PETSc")
    if petsc and isinstance(error, petsc.Error):
        if error.ierr in _IN_CALLBACK:
            return error.__cause__ is not None and _is_numerical(error.__cause__)
        return error.ierr not in _OF_MACHINE and "memory" not in str(error).lower()
    if isinstance(error, RuntimeError):  # as for a singular factor, but MPI's errors are such too
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        return frame.f_globals.get("__name__", "").startswith(("numpy.", "scipy."))
    return isinstance(error, ArithmeticError | ValueError | IndexError)
