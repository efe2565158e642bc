"""What the action owes to each number of a case, and where habitat or land buys the most."""

import numpy as np

from fe_refuge.discretisation.habitat import DIFFUSION
from fe_refuge.discretisation.nodes import Nodes
from fe_refuge.discretisation.sites import Sites
from fe_refuge.discretisation.space import BULK, LEAK
from fe_refuge.hamiltonian.reactions import RATE
from fe_refuge.hamiltonian.transport import SCALE
from fe_refuge.instanton.routes.route import Route
from fe_refuge.instanton.sensitivity import action_derivatives, overlap
from fe_refuge.mesh import simplex
from fe_refuge.refuge.edges import ABSORBING
from fe_refuge.solver.problem import Level, Problem
from fe_refuge.support.arrays import Floats


def derivatives(problem: Problem, level: Level, route: Route) -> dict[str, float]:
    """dS/dθ for each parameter, `rate`, `diffusion`, and `scale` (of all lengths, at 1)."""
    found, coefficients = action_derivatives(level.hamiltonian, route), problem.setup.coefficients
    bulk, leak, scale, found["rate"] = (found.pop(each, 0.0) for each in (BULK, LEAK, SCALE, RATE))
    unit = 1.0 if DIFFUSION in coefficients.varying else coefficients.constant(DIFFUSION)
    if problem.discrete:  # a patch's loss is not hopping, and sites have no size to scale
        return found | {"diffusion": bulk / unit}
    scale += problem.part.dimension * route.action
    return found | {"diffusion": (bulk + leak) / unit, "scale": scale}


def gain_maps(problem: Problem, level: Level, route: Route) -> dict[str, Floats]:
    """At the nodes that are shown.

    A death rate lower by r(x) adds −∫∫ r Q P dx dt to the action, and an absorbing edge moved
    outward by δ(s) adds −∮ δ ∫ D ∇Q·∇P dt ds.
    """
    (fields, signs), elements = overlap(route), level.elements
    if isinstance(elements, Sites):
        return {"habitat_gain": -np.square(fields) @ signs}
    domain, degree = elements.domain, elements.degree
    nodes = Nodes.of(domain, min(degree, 2))
    cell = np.flatnonzero((domain.edges == ABSORBING).any(axis=1))
    slopes = np.einsum(
        "pan,cnk->cpak", simplex.gradients(degree, nodes.reference), elements.on_cells(fields, cell)
    )
    tangents = domain.tangents(max(degree, 2) if domain.curved else 1, nodes.reference, cell)
    raised = np.linalg.solve(tangents @ tangents.swapaxes(2, 3), slopes)
    diffusion = np.broadcast_to(problem.diffusion(domain, nodes.reference), nodes.cells.shape)
    gain = np.zeros(nodes.cells.shape)
    gain[cell] = -diffusion[cell] * np.einsum("cpak,cpak,k->cp", slopes, raised, signs)
    return {
        "habitat_gain": -np.square(nodes.values(elements, fields)) @ signs,
        "edge_gain": nodes.on_facets(domain.edges == ABSORBING, gain),
    }
