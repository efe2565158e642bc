"""h5py, loaded so that it keeps to its own HDF5 library.

The DOLFINx wheel exports the symbols of another HDF5 version to the whole process, and
h5py fails on import if it binds to those. Import this module before h5py or meshio need it.
"""

import importlib
import os
import sys
from importlib.util import find_spec
from types import ModuleType


def _load() -> ModuleType:
    flags = sys.getdlopenflags()
    if "dolfinx" in sys.modules and find_spec("dolfinx_solver") is not None:
        sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
    try:
        return importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


h5py = _load()
