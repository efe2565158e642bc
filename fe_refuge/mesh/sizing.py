"""How fine a mesh is made before any solve, and how fine it may get."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil

from fe_refuge.case.table import KeyedError
from fe_refuge.mesh.domain import Domain
from fe_refuge.mesh.refinement import refine
from fe_refuge.refuge.edges import CLOSED
from fe_refuge.support.arrays import Flags
from fe_refuge.support.parallel import Comm, total

# For each cell, by dimension and degree, rounded up.
_BYTES = {1: (2e3, 8e3, 12e3), 2: (1.5e3, 10e3, 24e3), 3: (1e3, 16e3, 60e3)}
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Refinement by rule of thumb stops here, and leaves the rest to the error estimates.
GUESSWORK_CELLS = {1: 4000, 2: 20_000, 3: 10_000}
_MOST_HALVINGS = 40  # after which a cell nears the rounding errors of its corners


def memory(comm: Comm) -> float:
    """The bytes that all machines of `comm` have, or that their containers are allowed."""
    size = float(psutil.virtual_memory().total)
    for limit in _GROUP_LIMITS:
        with suppress(OSError, ValueError):
            size = min(size, float(Path(limit).read_text()))
    machines = len(set(comm.allgather(MPI.Get_processor_name())))
    return float(comm.allreduce(size, op=MPI.MIN)) * machines


def bytes_needed(cells: float, dimension: int, degree: int) -> float:
    """The peak memory of a solve on such a mesh."""
    return cells * _BYTES[dimension][degree - 1]


def check_fits(comm: Comm, cells: float, dimension: int, degree: int) -> None:
    """Refuse a mesh that the user asks for, before it is built."""
    needed, present = bytes_needed(cells, dimension, degree), memory(comm)
    if needed > present:
        raise KeyedError(
            f"a mesh of {cells:.3g} cells needs about {needed / 2**30:.3g} GiB of memory, and "
            f"there are {present / 2**30:.3g}. Raise the size, remove [mesh] so that the mesh "
            "follows the tolerance, or run on more machines.",
            "mesh.size",
        )


def refine_while(
    domain: Domain, too_coarse: Callable[[Domain], Flags], most_cells: float = math.inf
) -> Domain:
    """Refine the cells that are `too_coarse`, until none is or `most_cells` would be passed."""
    for _ in range(_MOST_HALVINGS):
        marked = too_coarse(domain)
        count = total(domain.comm, marked.sum())
        if not count or domain.cell_count + count * 2**domain.dimension > most_cells:
            break
        domain = refine(domain, marked)
    return domain


def refine_to(domain: Domain, size: float, at_leaks: float = math.inf) -> Domain:
    """No edge longer than `size`, and if affordable, none longer than `at_leaks` beside a leak."""
    domain = refine_while(domain, lambda each: each.diameters() > size)

    def beside_leak(each: Domain) -> Flags:
        return np.asarray((each.edges < CLOSED).any(axis=1) & (each.diameters() > at_leaks))

    return refine_while(domain, beside_leak, GUESSWORK_CELLS[domain.dimension])
