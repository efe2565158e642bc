"""Lagrange elements on a domain: from DOLFINx's degrees of freedom to a Space."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from scipy import sparse

from fe_refuge.discretisation.forms import assemble
from fe_refuge.discretisation.space import Numbering, Space, selection
from fe_refuge.mesh import simplex
from fe_refuge.mesh.domain import Domain
from fe_refuge.mesh.periodic import copy_from_twins, on_far_faces
from fe_refuge.mesh.versions import Mesh, geometry_nodes, lagrange, mesh_of
from fe_refuge.model.kinetics import Kinetics, Value
from fe_refuge.refuge.edges import ABSORBING, CLOSED
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.parallel import Exchange, ownership, total

type Coefficient = Callable[[Domain, Floats], Value]
"""Gives a number, or a value in every cell at each of some reference points."""


@dataclass(frozen=True, eq=False)
class Elements:
    """A space on a mesh, and the kinetics at its quadrature points."""

    domain: Domain
    degree: int
    cells: Ints
    """The local unknown at each Lagrange node of each cell, with −1 on an absorbing edge."""
    space: Space
    kinetics: Kinetics

    def on_cells(self, fields: Floats, cells: Ints | slice = slice(None)) -> Floats:
        """The columns of `fields` as polynomials: (cells, nodes, columns)."""
        local = self.space.numbering.with_ghosts(fields)
        return np.concatenate([local, np.zeros((1, fields.shape[1]))])[self.cells[cells]]

    def global_cells(self) -> Ints:
        """`cells`, in the numbers that all ranks share."""
        return np.append(self.space.numbering.numbers, -1)[self.cells]

    def homes(self) -> tuple[Ints, Ints]:
        """For each owned unknown, a cell that has it, and its node in that cell."""
        slots = np.zeros(len(self.space.numbering.numbers) + 1, dtype=np.int64)
        slots[self.cells.ravel()] = np.arange(self.cells.size)
        return np.divmod(slots[: self.space.size], self.cells.shape[1])

    @property
    def nodes(self) -> Floats:
        return simplex.nodes(self.domain.dimension, self.degree)

    @property
    def support(self) -> Domain:
        """What coefficients and formulas are evaluated on."""
        return self.domain

    def at_unknowns(self, function: Callable[[Domain, Floats], Floats]) -> Floats:
        """The values of a `function` of the support and of reference points."""
        return function(self.domain, self.nodes)[self.homes()]

    def places(self) -> Floats:
        """Where each owned unknown lies."""
        return self.domain.positions(self.nodes)[self.homes()]


def discretise(
    domain: Domain,
    degree: int,
    diffusion: Coefficient,
    kinetics: Callable[[Domain, Floats], Kinetics],
) -> Elements:
    """Assemble K, and choose the quadrature of the reactions."""
    d = domain.dimension
    geometry_degree = max(degree, 2) if domain.curved else 1
    functions = dolfinx.fem.functionspace(_placed(domain, geometry_degree), lagrange(d, degree))
    dofs = functions.dofmap.list
    numbering, local = _number(domain, degree, functions)
    points, weights = simplex.reaction_rule(d, degree)
    to_unknowns = selection(local, len(numbering.numbers))
    matrices = [
        sparse.csr_array(to_unknowns.T @ (matrix @ to_unknowns))
        for matrix in (
            _diffusion_matrix(domain, functions, diffusion(domain, points), points, weights),
            _leak_matrix(domain, functions, degree, diffusion),
        )
    ]
    cells = local[dofs]
    table = simplex.basis(degree, points)
    measures = domain.weights(geometry_degree, points, weights)
    space = Space(numbering, d, matrices[0], matrices[1], cells, table, measures.ravel())
    if degree == 1:
        corners = kinetics(domain, np.eye(d + 1))
        return Elements(domain, 1, cells, *_lumped(space, measures @ table, corners))
    return Elements(domain, degree, cells, space, kinetics(domain, points))


def _placed(domain: Domain, degree: int) -> Mesh:
    """The DOLFINx mesh in the refuge's own coordinates."""
    skeleton = domain.skeleton
    if not domain.curved:
        index_map, nodes = skeleton.geometry.index_map(), geometry_nodes(skeleton)
        return mesh_of(domain.comm, skeleton.topology, index_map, nodes, domain.vertices, 1)
    dofmap = dolfinx.fem.functionspace(skeleton, lagrange(domain.dimension, degree)).dofmap
    places = domain.positions(simplex.nodes(domain.dimension, degree))
    points = np.zeros((dofmap.index_map.size_local + dofmap.index_map.num_ghosts, places.shape[2]))
    points[dofmap.list] = places
    return mesh_of(domain.comm, skeleton.topology, dofmap.index_map, dofmap.list, points, degree)


def _number(domain: Domain, degree: int, functions: Any) -> tuple[Numbering, Ints]:
    """Drop the degrees of freedom on absorbing edges, and join those on periodic ones."""
    comm, index_map, dofs = domain.comm, functions.dofmap.index_map, functions.dofmap.list
    owned = index_map.size_local
    ghosts = Exchange(comm, owned, np.asarray(index_map.ghosts))
    cell, facet = np.nonzero(domain.edges == ABSORBING)
    fixed = np.zeros(owned + index_map.num_ghosts)
    fixed[dofs[cell][simplex.on_facets(domain.dimension, degree)[facet]]] = 1
    ghosts.add_back(fixed[owned:], fixed[:owned])
    free = fixed[:owned] == 0

    grid = domain.grid if domain.grid and any(domain.grid.shape.periodic) else None
    if grid:
        points = np.zeros((len(fixed), domain.dimension))
        points[dofs] = simplex.nodes(domain.dimension, degree) @ domain.corners
        free &= ~on_far_faces(grid, points[:owned])
    count = int(free.sum())
    numbers = np.where(free, ownership(comm, count)[comm.rank] + np.cumsum(free) - 1, -1)
    if grid:
        numbers = copy_from_twins(comm, grid, points[:owned], numbers)
    return Numbering.of(comm, count, np.concatenate([numbers, ghosts.fetch(numbers)]))


def _diffusion_matrix(
    domain: Domain, functions: Any, diffusion: Value, points: Floats, weights: Floats
) -> sparse.csr_array:
    """∫ D ∇u·∇v dx."""
    u, v = ufl.TrialFunction(functions), ufl.TestFunction(functions)
    product = ufl.inner(ufl.grad(u), ufl.grad(v))
    if np.ndim(diffusion) == 0 and not domain.curved:
        return diffusion * assemble(domain.comm, product * ufl.dx)
    # The form takes its quadrature rule from this element.
    name, reference = simplex.CELL_NAMES[domain.dimension], np.ascontiguousarray(points[:, 1:])
    element = basix.ufl.quadrature_element(name, points=reference, weights=weights)
    return assemble(domain.comm, _cellwise(functions.mesh, element, diffusion) * product * ufl.dx)


def _leak_matrix(
    domain: Domain, functions: Any, degree: int, diffusion: Coefficient
) -> sparse.csr_array:
    """∮ D u v / ℓ ds."""
    index_map = functions.dofmap.index_map
    matrix = sparse.csr_array((index_map.size_local + index_map.num_ghosts,) * 2)
    leaky = (domain.edges > ABSORBING) & (domain.edges < CLOSED)
    if not total(domain.comm, leaky.sum()):
        return matrix
    d = domain.dimension
    domain.skeleton.topology.create_connectivity(d - 1, d)
    element = lagrange(d, degree, discontinuous=True)
    factor = _cellwise(functions.mesh, element, diffusion(domain, simplex.nodes(d, degree)))
    u, v = ufl.TrialFunction(functions), ufl.TestFunction(functions)
    form = factor * u * v * ufl.ds(1, degree=2 * degree + 2)
    for length in np.unique(np.concatenate(domain.comm.allgather(np.unique(domain.edges[leaky])))):
        cell, corner = np.nonzero(domain.edges == length)
        # Basix numbers a facet as the corner opposite, except in an interval.
        pairs = np.column_stack([cell, 1 - corner if d == 1 else corner])
        matrix = matrix + assemble(domain.comm, form, pairs.astype(np.int32).ravel()) / length
    return matrix


def _cellwise(mesh: Mesh, element: Any, values: Value) -> Any:
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    function.x.array[function.function_space.dofmap.list] = values
    return function


def _lumped(space: Space, weights: Floats, kinetics: Kinetics) -> tuple[Space, Kinetics]:
    """The vertex rule for linear elements: still second order, with one point for each unknown.

    Where the habitat jumps, a vertex keeps one point for each side.
    """
    unknowns = space.cells.ravel()
    if kinetics.varies:
        rows = np.column_stack([unknowns, *(v for v in kinetics.values if np.ndim(v))])
        keys = np.ascontiguousarray(rows).view(f"V{8 * rows.shape[1]}").ravel()
        _, first, point = np.unique(keys, return_index=True, return_inverse=True)
        sums = np.bincount(point, weights.ravel(), len(first))
        kept = unknowns[first] >= 0
        unknowns, sums, kinetics = unknowns[first][kept], sums[kept], kinetics.at(first[kept])
    else:
        count = len(space.numbering.numbers)
        sums = np.bincount(unknowns + 1, weights.ravel(), count + 1)[1:]
        unknowns = np.arange(count)
    return replace(space, cells=unknowns[:, None], table=np.ones((1, 1)), weights=sums), kinetics
