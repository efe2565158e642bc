"""Assembly by DOLFINx."""

import os
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from scipy import sparse

from fe_refuge.support.cache import cache_folder
from fe_refuge.support.errors import MachineError
from fe_refuge.support.parallel import Comm, together


def assemble(comm: Comm, form: Any, facets: Any = None) -> sparse.csr_array:
    """This rank's cells' share of a bilinear form, with ghost rows and columns.

    `facets` lists the pairs (cell, local facet) that ds(1) stands for.
    """
    test = form.arguments()[0].ufl_function_space()
    # Rank 0 goes first, so that on a shared disk the others only load its work.
    for turn in (comm.rank == 0, comm.rank > 0):
        with together(comm):
            if turn:
                compiled = _compile(form)
    subdomains = {} if facets is None else {dolfinx.fem.IntegralType.exterior_facet: [(1, facets)]}
    coefficients = {each: each for each in form.coefficients()}
    bound = dolfinx.fem.create_form(compiled, [test, test], test.mesh, subdomains, coefficients, {})
    matrix = dolfinx.fem.assemble_matrix(bound)
    index_map = test.dofmap.index_map
    size = index_map.size_local + index_map.num_ghosts
    width = max(size, int(matrix.indices.max(initial=0)) + 1)
    arrays = (matrix.data.copy(), matrix.indices.copy(), matrix.indptr.copy())
    whole = sparse.csr_array(arrays, shape=(size, width))
    return _without_rounding(whole if width == size else whole[:, :size])


def _without_rounding(matrix: sparse.csr_array) -> sparse.csr_array:
    """Across a right angle the coupling is zero but for rounding: half of all, on a grid in 3D."""
    floor = 1e-12 * np.abs(matrix.diagonal())
    floor = np.minimum(np.repeat(floor, np.diff(matrix.indptr)), floor[matrix.indices])
    matrix.data[np.abs(matrix.data) < floor] = 0
    matrix.eliminate_zeros()
    return matrix


def _compile(form: Any) -> Any:
    with suppress(Exception):  # the cache may be on a disk that is full
        return _compile_in(cache_folder(), form)
    try:
        return _compile_in(cache_folder(temporary=True), form)
    except Exception as error:
        raise MachineError(
            f"A form did not compile ({type(error).__name__}: {str(error)[:300]}). DOLFINx needs "
            "a C compiler, Python's headers and room on the disk. On Debian or Ubuntu: "
            "apt install gcc python3-dev."
        ) from error


def _compile_in(cache: AbstractContextManager[Path], form: Any) -> Any:
    with cache as folder:
        # FFCx marks a compilation by creating its source, and would wait on a killed one.
        for source in folder.glob("libffcx_*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink(missing_ok=True)
        # FFCx looks for settings in the home folder, and fails if it cannot.
        if not os.access(os.path.expanduser("~/."), os.X_OK):
            os.environ.setdefault("XDG_CONFIG_HOME", str(folder))
        options = {"cache_dir": folder, "cffi_extra_compile_args": ["-O2", "-g0"]}
        return dolfinx.fem.compile_form(MPI.COMM_SELF, form, {"scalar_type": "float64"}, options)
