"""ln T with its prefactor, on sites and in the 1D continuum."""

import math
from collections.abc import Sequence

import numpy as np

from fe_refuge.discretisation import simplex
from fe_refuge.discretisation.elements import Elements
from fe_refuge.discretisation.layout import NetworkPart, ShapePart
from fe_refuge.instanton.chain import passage
from fe_refuge.instanton.ends import close
from fe_refuge.instanton.fluctuations import Dense, Fluctuations, NoPrefactor
from fe_refuge.instanton.route import Route, Step
from fe_refuge.instanton.subspace import Subspace
from fe_refuge.result.extinction import precise_route
from fe_refuge.result.problem import Level, Problem
from fe_refuge.result.transition import Switch
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import ConvergenceError

_MOST_UNKNOWNS = 5000
_MESH_ERROR = 3e-5  # relative, of the action on the mesh that the fluctuations are found on
_FREE = 0.02  # an eigenvalue of I − CG below this belongs to a shift of the nucleus
# The mean over a cell of the Green's function that cubic elements lack, in units of length/D.
_BEYOND_CUBIC = 3 / 70


def log_mean_time(
    problem: Problem, switch: Switch, capacity: float, found: tuple[Level, Route]
) -> float:
    """Raises NoPrefactor, with the reason, where there is none."""
    level, route = found if problem.discrete else (_resolving_level(problem), None)
    if level.system.space.unknowns > _MOST_UNKNOWNS:
        raise NoPrefactor(
            f"it needs every spatial mode, and there are more than {_MOST_UNKNOWNS:,}"
        )
    try:
        route = precise_route(problem, switch, level, route)
    except ConvergenceError as error:
        raise NoPrefactor("the path did not converge as closely as it needs") from error
    if not route.complete or any(counts for _, counts in route.failed):
        raise NoPrefactor("not every way to extinction was followed")
    dense, known, links = _dense(problem, level), {}, []
    for index, step in enumerate(route.steps):
        if step.instanton is None or step.follows:
            continue
        try:
            if id(step.instanton) not in known:
                known[id(step.instanton)] = _log_prefactor(problem, level, dense, step, capacity)
        except NoPrefactor:
            # A step that does not set the exponent adds only an exponentially small share.
            if route.action_with(index, step.action * (1 - 1e-4)) != route.action:
                raise
            continue
        links.append((step.source, step.target, capacity * step.action - known[id(step.instanton)]))
    # At a tight tolerance, the answer's own mesh knows the action better than this one does.
    sharper = problem.case.solver.tolerance <= _MESH_ERROR and not problem.discrete
    shift = capacity * (found[1].action - route.action) * sharper
    return float(passage(links, route.start, route.end, np.logaddexp)) + shift


def log_time_for_all(log_times: Sequence[float]) -> float:
    """ln of the mean of the longest of independent exponential times."""
    longest = max(log_times)
    times = np.geomspace(1e-6, 60, 4000)
    rates = np.exp(np.minimum(longest - np.array(log_times), 40))
    alive = 1 - np.prod(-np.expm1(-np.outer(times, rates)), axis=1)
    return longest + math.log(1e-6 + np.trapezoid(alive * times, np.log(times))) * (
        len(log_times) > 1
    )


def _resolving_level(problem: Problem) -> Level:
    if problem.part.dimension > 1:
        raise NoPrefactor(
            "in the 2D and 3D continuum it depends on the range within which individuals interact. "
            "Set refuge.spacing to that range, which lays a 2D refuge on a lattice"
        )
    model = problem.setup.coefficients.model
    if model.jumps and not model.reactions:
        raise NoPrefactor(
            "rates given as jumps describe a site of a definite size. "
            'Use shape = "lattice", or [model.reactions]'
        )
    size = min(1.2 * problem.length, problem.part.measure / 12)
    if problem.part.measure / size > 400:
        raise NoPrefactor(
            "the refuge is too long for it. With a strong Allee effect, use nucleation"
        )
    return problem.level(problem.part.fixed(size, 2), 3)


def _gathered(level: Level, local: Floats) -> Floats:
    return np.concatenate(level.system.space.comm.allgather(local))


def _dense(problem: Problem, level: Level) -> Dense:
    system, space = level.system, level.system.space
    identity = np.zeros((space.size, space.unknowns))
    identity[np.arange(space.size), space.numbering.numbers[: space.size]] = 1
    remainder: Floats = np.zeros(len(space.weights))
    if isinstance(level.elements, Elements):
        domain, points = level.elements.domain, simplex.reaction_rule(1, 3)[0]
        lengths = np.repeat(domain.diameters()[:, None], len(points), axis=1)
        remainder = np.ravel(_BEYOND_CUBIC * lengths / problem.diffusion(domain, points))
    values, weights, stiffness, remainder = (
        _gathered(level, each)
        for each in (space.values(identity), space.weights, space.stiffness(identity), remainder)
    )
    kinetics = system.kinetics.map(lambda each: _gathered(level, each))
    return Dense.of(values, weights, stiffness, kinetics, remainder, system.onsite.rate)


def _log_prefactor(
    problem: Problem, level: Level, dense: Dense, step: Step, capacity: float
) -> float:
    """ln of the rate of one step, less −K S."""
    assert step.instanton is not None and step.goal is not None
    path, system = step.instanton.path, level.system
    subspace = Subspace.spanning(system, path.basis)
    curve = path.curve.rotated(subspace.coefficients(path.basis))
    ends, basis = close(subspace, step.goal, curve), _gathered(level, subspace.values)
    spectrum = Fluctuations(dense, basis, curve, ends).spectrum()
    logarithm = spectrum.log_factor + math.log(capacity) / 2 * (ends.barrier is None)

    free = np.zeros(2, dtype=bool)
    if problem.simple and step.kind in ("bulk", "wall"):
        free = (np.abs(spectrum.softest) < _FREE) & (np.arange(2) < problem.part.dimension)
    if (spectrum.softest[~free] <= 0).any():
        raise NoPrefactor("the path is about to break its symmetry")
    if free.any():  # a shift costs nothing, so every place adds its share
        q, p = (each[0] for each in curve.at(np.array([spectrum.time])))
        gradients = _gradient_product(problem, subspace, q, p) / (
            free.sum() if step.kind == "bulk" else 2
        )
        logarithm += (
            np.log(np.abs(spectrum.softest[free]) * capacity * abs(gradients) / (2 * np.pi)).sum()
            / 2
        )
        logarithm += math.log(problem.part.measure) * free.sum() / problem.part.dimension
    if system.kinetics.model.jumps and not system.kinetics.model.reactions:
        q, p = curve.rows
        terms = dense.kinetics.crowding_correction(basis @ q.T, basis @ p.T).sum(axis=0)
        if not abs(terms[-1]) < 1e-2 * system.onsite.rate:
            raise NoPrefactor("the rates are singular where the last individuals die")
        logarithm += float(curve.grid.weights.ravel() @ terms)
    return float(problem.comm.bcast(logarithm + math.log(_copies(problem, step))))


def _gradient_product(problem: Problem, subspace: Subspace, q: Floats, p: Floats) -> float:
    """∫ ∇Q·∇P dx. On a lattice, the second term turns differences into derivatives."""
    space, diffusion = subspace.system.space, problem.least_diffusion
    product = p @ subspace.stiffness @ q / diffusion
    if not problem.discrete:
        return float(product)
    bends = (space.stiffness(subspace.basis @ each) / diffusion for each in (q, p))
    return float(product + space.inner(*bends) / 12)


def _copies(problem: Problem, step: Step) -> int:
    """How many mirror images a nucleus has, of which a simple shape has tried only one."""
    shape = problem.part.shape if isinstance(problem.part, ShapePart | NetworkPart) else None
    if not problem.simple or shape is None or step.kind not in ("wall", "corner"):
        return 1
    alike = [low == high and low not in ("absorbing", "periodic") for low, high in shape.conditions]
    return 2 ** (sum(alike) if step.kind == "corner" else any(alike))
