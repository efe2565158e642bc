"""Starting MPI, and noticing when the launcher belongs to another one."""

import os
from importlib.util import find_spec
from typing import Any

from fe_refuge.support.errors import MachineError

# How launchers tell a process the size of its job, and its rank in it.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched() -> tuple[int, int]:
    """The size and the rank that the launcher announces, which need no MPI to read."""
    if not os.environ.get("FE_REFUGE_ALONE"):
        for size, rank in (map(os.environ.get, names) for names in _LAUNCHERS):
            if size and size.isdecimal():
                return int(size), int(rank) if rank and rank.isdecimal() else 0
    return 1, 0


def world() -> Any:
    """MPI.COMM_WORLD, if it is the job that was launched."""
    size, _ = launched()
    if find_spec("dolfinx_solver") is not None:
        # The wheel's MPICH can crash while UCX probes for network cards that it cannot use.
        os.environ.setdefault("UCX_TLS", "self,sm,tcp")
        if size > 1 and "OMPI_COMM_WORLD_SIZE" in os.environ:
            raise _foreign(size, "MPICH")
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise not_installed(error) from error
    if size > 1 and MPI.COMM_WORLD.size == 1:
        raise _foreign(size, MPI.get_vendor()[0])
    return MPI.COMM_WORLD


def not_installed(error: Exception) -> MachineError:
    return MachineError(
        f"DOLFINx, PETSc, SLEPc or MPI is missing or does not load ({str(error).splitlines()[0]}). "
        'Use ./run, or pip install ".[solver]" on Linux x86_64, or conda with environment.yml.'
    )


def _foreign(size: int, vendor: str) -> MachineError:
    return MachineError(
        f"The launcher started {size} copies, but each thinks it is alone: this mpirun belongs to "
        f"another MPI than the {vendor} that fe-refuge runs on. Use ./run mpirun, or the mpirun "
        "beside fe-refuge. To run independent copies on purpose, set FE_REFUGE_ALONE=1."
    )
