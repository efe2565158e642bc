"""Values at the nodes of a result's cells, as DOLFINx functions."""

from typing import Any

import dolfinx
import numpy as np
import ufl

from fe_refuge.mesh import simplex
from fe_refuge.mesh.versions import geometry_nodes, lagrange
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.parallel import Comm, Exchange, largest


def function_space(comm: Comm, dimension: int, points: Floats, cells: Ints) -> Any:
    """Lagrange elements with a node at each of `points`, less any last coordinates that are 0."""
    degree = simplex.degree_of(dimension, cells.shape[1])
    used = [axis + 1 for axis in range(3) if largest(comm, np.abs(points[:, axis])) > 0]
    places = np.ascontiguousarray(points[:, : max(dimension, *used)])
    element = ufl.Mesh(lagrange(dimension, degree, shape=places.shape[1:]))
    mesh = dolfinx.mesh.create_mesh(comm, cells.astype(np.int64), x=places, e=element)
    return dolfinx.fem.functionspace(mesh, lagrange(dimension, degree))


def function_on(space: Any, name: str, values: Floats) -> Any:
    """`values` belong to the points that this rank gave to `function_space`."""
    mesh, function = space.mesh, dolfinx.fem.Function(space, name=name)
    given_as = np.asarray(mesh.geometry.input_global_indices)
    at_nodes = Exchange(mesh.comm, len(values), given_as).fetch(values)
    function.x.array[space.dofmap.list] = at_nodes[geometry_nodes(mesh)]
    return function
