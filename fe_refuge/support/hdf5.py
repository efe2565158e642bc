"""h5py, loaded so that it keeps to its own HDF5 library.

DOLFINx and PETSc export the symbols of another HDF5 version to the whole process, and the
h5py wheel fails on import if it binds to those. Import this before h5py or meshio need it.
"""

import importlib
import os
import sys
from importlib.util import find_spec
from types import ModuleType


def _brings_its_own() -> bool:
    """Whether h5py is a Linux wheel, whose libraries lie beside it."""
    spec = find_spec("h5py")
    return spec is not None and os.path.isdir(os.path.dirname(spec.origin or "") + ".libs")


def _load() -> ModuleType:
    flags = sys.getdlopenflags()
    if sys.modules.keys() & {"dolfinx", "petsc4py.PETSc"} and _brings_its_own():
        sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
    try:
        return importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


h5py = _load()
