"""The stable states and saddles of one part on one level, found with no earlier answer."""

from dataclasses import dataclass

import numpy as np

from fe_refuge.deterministic.fixed_points import established_state
from fe_refuge.deterministic.landscape import Landscape, explore
from fe_refuge.deterministic.relaxation import polish, settle
from fe_refuge.deterministic.stability import empty_state_grows, leading_modes
from fe_refuge.discretisation.landmarks import SearchGeometry, geometry_of_mesh, geometry_of_sites
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.mesh.layout import NetworkPart, ShapePart
from fe_refuge.model.transition import Switch
from fe_refuge.solver.adaptivity import Vanished
from fe_refuge.solver.first_mesh import front_size, landmarks_of, nucleus_radius
from fe_refuge.solver.problem import Level, Problem
from fe_refuge.support.arrays import Floats


@dataclass(frozen=True)
class Survey:
    landscape: Landscape
    thickened: Hamiltonian
    grows: bool
    """Whether the empty state is unstable, and the lowest stable state leads on to it."""


def survey(problem: Problem, level: Level, switch: Switch, guess: Floats | None = None) -> Survey:
    """Raises Vanished if the refuge holds no population. `guess` is for the established state."""
    H, onsite = level.hamiltonian, level.hamiltonian.onsite
    if not H.space.unknowns:
        raise Vanished
    grows = onsite.has_empty and switch.low == 0 and empty_state_grows(H)
    if onsite.crowded:
        if not grows:
            raise Vanished
        return Survey(Landscape([established_state(H, guess)]), H, grows)

    thickened = thickened_of(problem, level)
    top = highest_state(problem, level, thickened, switch)
    bottom = _lowest_state(problem, H, thickened, switch, grows)
    if top is None or (
        bottom is not None
        and H.space.peak(top - bottom) < 1e-3 * H.space.peak(top) + 1e-9 * onsite.span
    ):
        if top is None or not grows:
            raise Vanished
        return Survey(Landscape([top]), thickened, grows)
    geometry = _geometry(problem, level, switch)
    return Survey(explore(H, thickened, geometry, top, bottom, switch.upward), thickened, grows)


def _geometry(problem: Problem, level: Level, switch: Switch) -> SearchGeometry:
    part = problem.part
    if isinstance(part, NetworkPart):
        hops = max(
            2.0,
            min(
                nucleus_radius(problem, switch, capped=False) / problem.spacing,
                len(part.patches.points) / 2,
            ),
        )
        return geometry_of_sites(part.patches, part.shape if problem.simple else None, hops)
    radius = nucleus_radius(problem, switch)
    return geometry_of_mesh(
        level.mesh, landmarks_of(problem, level.mesh.domain, radius), radius, problem.simple
    )


def thickened_of(problem: Problem, level: Level) -> Hamiltonian:
    """The system in which to follow fronts. Sites and linear elements are taken as they are."""
    if problem.discrete or level.mesh.degree == 1:
        return level.hamiltonian
    return problem.thickened(
        level, front_size(problem) * problem.part.dimension**0.5 * level.mesh.degree / 2
    )


def highest_state(
    problem: Problem, level: Level, thickened: Hamiltonian, switch: Switch
) -> Floats | None:
    """The stable state that a refuge filled to the on-site density `switch.high` settles in."""
    high = level.hamiltonian.onsite.top if switch.high == problem.onsite.top else switch.high
    return _from_constant(problem, level.hamiltonian, thickened, high or switch.high)


def _lowest_state(
    problem: Problem, H: Hamiltonian, thickened: Hamiltonian, switch: Switch, grows: bool
) -> Floats | None:
    if switch.low is None:
        return None
    if not grows:
        return _from_constant(problem, H, thickened, switch.low)
    mode = leading_modes(H, H.constant(0.0), 1).shapes[:, 0]
    return _settled(H, thickened, mode * (1e-4 * H.onsite.span / H.space.peak(mode)))


def _from_constant(
    problem: Problem, H: Hamiltonian, thickened: Hamiltonian, density: float
) -> Floats | None:
    if problem.uniform or (density == 0 and H.onsite.has_empty):
        return H.constant(density)
    return _settled(H, thickened, H.constant(density))


def _settled(H: Hamiltonian, thickened: Hamiltonian, density: Floats) -> Floats | None:
    state = settle(thickened, density)
    return state if state is None or thickened is H else polish(H, state)


def is_hopeless(problem: Problem, switch: Switch | None) -> bool:
    """Whether no refuge of this shape holds a population, however large.

    With absorbing edges, a steady state needs V(max q) > V(0): a strong Allee effect has none.
    """
    if switch is None:
        return True
    onsite = problem.onsite
    # In a convex shape, nothing stops the front that one absorbing side starts.
    part = problem.part
    sides = (
        [end for ends in part.shape.conditions for end in ends]
        if isinstance(part, ShapePart)
        else []
    )
    doomed = part.absorbing or "absorbing" in sides
    if not (doomed and onsite.has_empty) or problem.setup.coefficients.varying:
        return False
    return bool(onsite.potential(np.linspace(0, switch.high, 401)).max() <= 0)
