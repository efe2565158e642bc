"""The mesh that a solve starts from, chosen from the problem's own lengths."""

import math

import numpy as np

from fe_refuge.discretisation import landmarks
from fe_refuge.discretisation.landmarks import Landmark
from fe_refuge.mesh.domain import Domain
from fe_refuge.mesh.layout import ShapePart
from fe_refuge.mesh.sizing import GUESSWORK_CELLS, refine_while
from fe_refuge.model.transition import Switch
from fe_refuge.solver.problem import Problem
from fe_refuge.support.arrays import Flags, Floats

# So many cells at least look for narrow features in a habitat.
_LOOKOUT_CELLS = {1: 256, 2: 1000, 3: 1500}


def front_size(problem: Problem) -> float:
    """The longest cell on which quadratic elements carry a front without pinning it."""
    return (2.0, 3.0, 3.5)[problem.part.dimension - 1] * problem.length


def layered_mesh(problem: Problem, size: float = math.inf, lookout: bool = False) -> Domain:
    """Fine in the boundary layers, and wherever the habitat changes quickly."""
    part, varying = problem.part, problem.setup.coefficients.varying
    if varying or lookout:
        size = min(size, _size_of(problem, _LOOKOUT_CELLS[part.dimension]))
    budget = GUESSWORK_CELLS[part.dimension]
    for raster in problem.setup.coefficients.rasters.values():
        size = min(
            size,
            max(2 * raster.pixel_size, _size_of(problem, budget / 4)),
        )
    size = max(size, _size_of(problem, budget))
    domain = part.coarse(1.2 * problem.length, size)
    domain = refine_while(
        domain,
        lambda each: np.full(len(each.edges), each.cell_count < 6 * 4 ** (each.dimension - 1) // 2),
    )
    if not varying:
        return domain
    return refine_while(domain, lambda each: habitat_roughness(problem, each) > 0.01, budget / 2)


def habitat_roughness(problem: Problem, domain: Domain) -> Floats:
    coefficients = problem.setup.coefficients
    errors = (coefficients.roughness(key, domain) for key in coefficients.varying)
    return sum(errors, start=np.zeros(len(domain.edges)))


def barrier_mesh(problem: Problem, switch: Switch) -> Domain:
    """Fine enough for fronts everywhere, or else for a nucleus at each landmark."""
    size, d = front_size(problem), problem.part.dimension
    stays_local = (
        problem.simple and problem.closed and bool(np.all(switch.gain(problem.onsite) > 0))
    )
    if not stays_local and size > _size_of(problem, GUESSWORK_CELLS[d]):
        return layered_mesh(problem, size)

    radius = nucleus_radius(problem, switch)
    extent = problem.part.measure ** (1 / d)
    domain = layered_mesh(problem, max(size, extent / 6) if problem.simple else extent / 20)
    places = [each.place for each in landmarks_of(problem, domain, radius)[:8]]

    def too_coarse(each: Domain) -> Flags:
        centres, diameters = (
            each.positions(np.full((1, d + 1), 1 / (d + 1)))[:, 0],
            each.diameters(),
        )
        nearest = np.min([landmarks.distances(each, centres, place) for place in places], axis=0)
        return np.asarray(
            diameters > math.sqrt(d) * size * np.maximum(0.8, (nearest - diameters / 2) / radius)
        )

    return refine_while(domain, too_coarse, 2 * GUESSWORK_CELLS[d]) if places else domain


def nucleus_radius(problem: Problem, switch: Switch, capped: bool = True) -> float:
    """A few front widths, plus the radius at which a front's curvature balances its drive."""
    onsite, d = problem.onsite, problem.part.dimension
    tension = onsite.span**2 * onsite.rate * problem.length / 6
    drive = max(float(np.abs(switch.gain(onsite)).max()), 1e-300)
    radius = 4 * problem.length + max(d - 1, 0) * tension / drive
    return min(radius, problem.part.measure ** (1 / d) / 2) if capped else radius


def landmarks_of(problem: Problem, domain: Domain, radius: float) -> tuple[Landmark, ...]:
    if isinstance(problem.part, ShapePart) and not problem.setup.coefficients.varying:
        return landmarks.of_shape(problem.part.shape)
    return landmarks.of_domain(domain, radius)


def _size_of(problem: Problem, cells: float) -> float:
    """The edge length that cuts the part into so many cells."""
    d = problem.part.dimension
    return float((math.factorial(d) * problem.part.measure / cells) ** (1 / d))
