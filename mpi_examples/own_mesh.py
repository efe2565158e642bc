"""Solve on a mesh that DOLFINx has made and spread over the ranks, with a tagged edge.

./run mpirun -n 2 python -m mpi4py mpi_examples/own_mesh.py [FOLDER]
"""

import sys

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import fe_refuge

CLIFF = 1

field = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [4, 6]], [4, 6])
cliff = mesh.locate_entities_boundary(field, 1, lambda x: np.isclose(x[0], 0))
refuge = fe_refuge.Refuge(
    mesh=field,
    facet_tags=mesh.meshtags(field, 1, cliff, CLIFF),
    boundaries={CLIFF: "reflecting"},
)
result = fe_refuge.solve(fe_refuge.Case(model="branching-annihilation", refuge=refuge))
if len(sys.argv) > 1:
    result.save(sys.argv[1])
if field.comm.rank == 0:
    print(result)
