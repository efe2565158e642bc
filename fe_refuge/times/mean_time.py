"""ln T of one part with its prefactor and its error, on sites and in the 1D continuum."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from fe_refuge.instanton.prefactor.modes import NoPrefactor, Unresolved
from fe_refuge.instanton.routes.chain import Link, passage
from fe_refuge.instanton.routes.route import EXTINCT, Route, Step
from fe_refuge.solver.extinction import SolvedPart, precise_route
from fe_refuge.solver.first_mesh import LAYER_CELL
from fe_refuge.solver.problem import Level, Problem
from fe_refuge.support.errors import ConvergenceError
from fe_refuge.times.durations import duration, log_stopover
from fe_refuge.times.next_order import next_order
from fe_refuge.times.prefactor import Prefactor, prefactor_of

# Up to the first number of unknowns, all modes are followed. Up to the second they are if the slow
# ones will not do, which takes minutes. The last is limited by memory.
_ALL_MODES, _ALL_IF_NEEDED, _MOST_UNKNOWNS = 450, 1200, 100_000
_SMALL_ERROR = 1.0  # of ln A. The true one is mostly below a fifth, and not worth those minutes
_FEWEST_CELLS, _MOST_CELLS = 12, 400  # on a line: enough for a short one, and affordable
_NUDGE = 1e-4  # relative: a step sets the exponent if so small a change in it shows there
_SAME_ACTION = 1e-5  # relative, between steps that are mirror images
_RARE_OVERSHOOT = 1e-3  # in units of the on-site rate
_FEW = 1e-9  # of the range of densities: so few that individuals do not meet
_MESH_ERROR = 3e-5  # relative, of the action on the mesh that the fluctuations are found on
MESH_PREFACTOR_ERROR = 0.01  # of ln A on that mesh, as closed forms and fine lattices show it


@dataclass(frozen=True)
class MeanTime:
    logarithm: float
    error: float
    """Absolute, of `logarithm`."""
    log_delay: float
    """ln of the time that the way itself takes, before which extinction is rarer than 1/T."""


@dataclass(frozen=True)
class StepRates:
    """The rate A exp(−K S) of each step of a closely solved route, for any capacity K."""

    level: Level
    route: Route
    prefactors: tuple[tuple[Step, Prefactor], ...]
    minor: tuple[Step, ...]
    """The steps with no prefactor. None of them sets the exponent."""

    @classmethod
    def of(cls, part: SolvedPart, capacity: float) -> "StepRates":
        """As closely as this `capacity` needs. Raises NoPrefactor, with the reason, if it must."""
        problem, (level, route) = part.problem, _precise(part)
        known, prefactors, minor = {}, [], []
        for step in route.steps:
            if step.merged:
                continue
            try:
                if step.instanton is None:
                    raise NoPrefactor("not every way to extinction was followed")
                if step.number not in known:
                    known[step.number] = _prefactor(problem, level, route, step, capacity)
                prefactors.append((step, known[step.number]))
            except NoPrefactor:
                if route.shifted_action(step, -_NUDGE * step.action) != route.action:
                    raise
                minor.append(step)
        return cls(level, route, tuple(prefactors), tuple(minor))

    def links(self, capacity: float, *shifted: tuple[int, float]) -> list[Link]:
        """Each step with ln of its mean time, `shifted` by the step's number."""
        shifts = dict(shifted)
        return [
            (s.source, s.target, capacity * s.action - A.at(capacity) + shifts.get(s.number, 0))
            for s, A in self.prefactors
        ]

    def log_time(self, links: Sequence[Link]) -> float:
        """ln of the mean time from the start to the end, over these `links`."""
        return float(passage(links, self.route.start, self.route.end, np.logaddexp))

    def error(self, capacity: float) -> float:
        """What the errors of the steps, and the steps left out, can do to ln T."""
        links = self.links(capacity)
        log_time = self.log_time(links)
        # Mirror images share a prefactor, and so they err together.
        shared = {step.number: (step, prefactor) for step, prefactor in self.prefactors}
        total = 0.0
        for step, prefactor in shared.values():
            error = next_order(prefactor, capacity, step.action) + prefactor.error
            error += capacity * step.error
            ends = (self.links(capacity, (step.number, each)) for each in (error, -error))
            total += max(abs(self.log_time(each) - log_time) for each in ends)
        largest = max(prefactor.at(capacity) for _, prefactor in self.prefactors)
        guesses = [(s.source, s.target, capacity * s.action - largest) for s in self.minor]
        return total + abs(self.log_time([*links, *guesses]) - log_time)

    def log_delay(self, capacity: float) -> float:
        """ln of the time on the paths, and in the stable states between them."""
        rates = {id(step): prefactor.rates for step, prefactor in self.prefactors}
        usual = (self.level.hamiltonian.onsite.rate,) * 2
        moving = sum(
            duration(self.level.hamiltonian, step, rates.get(id(step), usual), capacity)
            for step in self.route.likeliest
        )
        resting = log_stopover(self.links(capacity), self.route.start, self.route.end)
        return float(np.logaddexp(math.log(moving), resting))


def mean_time(part: SolvedPart, capacity: float) -> MeanTime:
    """ln T = K S − ln A: Eq. (28) with its prefactor. Raises NoPrefactor where there is none."""
    problem = part.problem
    on_a_line = problem.part.dimension == 1 and not problem.discrete
    if on_a_line and problem.setup.coefficients.model.counts_itself:
        raise NoPrefactor(
            "rates given as jumps describe a site of a definite size, unlike [model.reactions]"
        )
    if part.route.end == EXTINCT and (flaw := _flaw_of_the_last_jumps(problem, part.level)):
        raise NoPrefactor(flaw)
    rates = StepRates.of(part, capacity)
    log_time = rates.log_time(rates.links(capacity))
    if not math.isfinite(log_time):
        raise NoPrefactor("a step on the way has none")
    shift, mesh_error = _mesh_effect(part, rates.route.action, capacity) if on_a_line else (0, 0)
    log_time, log_delay = log_time + shift, rates.log_delay(capacity)
    # The rate counts only the wait. The way itself comes on top of it.
    error = rates.error(capacity) + mesh_error + float(np.logaddexp(0, log_delay - log_time))
    return problem.comm.bcast(MeanTime(log_time, error, log_delay))


def _flaw_of_the_last_jumps(problem: Problem, level: Level) -> str | None:
    """A density cannot tell whether the last individual can go, or a jump would overshoot zero."""
    model, H = problem.setup.coefficients.model, level.hamiltonian
    if not model.jumps:
        return None
    if problem.closed and math.gcd(*model.jumps) > 1:
        return "all jumps have a common factor, so the first count decides if the last can be 0"
    if problem.closed and model.reactions and all(each.products for each in model.reactions):
        return "no reaction removes the last individual"
    sparse = H.space.values(H.constant(_FEW * H.onsite.span))
    rates = H.kinetics.jump_rates(sparse)
    overshoot = sum((rate for jump, rate in rates.items() if jump < -1), 0 * sparse) / sparse
    if H.space.integral(overshoot) > _RARE_OVERSHOOT * H.onsite.rate * problem.part.measure:
        return "a lone individual has a rate for a jump that removes several"
    return None


def _prefactor(
    problem: Problem, level: Level, route: Route, step: Step, capacity: float
) -> Prefactor:
    """From the slow modes, unless all are affordable and would make the time much surer."""
    found = partial(prefactor_of, problem, level, step, _twins(route, step))
    can_split = level.hamiltonian.gradient_flow and level.unknowns > _ALL_MODES
    if level.unknowns > _ALL_IF_NEEDED:
        if not can_split:
            raise NoPrefactor(f"it needs every mode, and there are more than {_ALL_IF_NEEDED:,}")
        return found(in_all_modes=False)
    if can_split:
        with suppress(Unresolved):
            slow = found(in_all_modes=False)
            allowed = max(_SMALL_ERROR, next_order(slow, capacity, step.action))
            if problem.comm.bcast(slow.error <= allowed):
                return slow
    return found(in_all_modes=True)


def _twins(route: Route, step: Step) -> int:
    """How many steps leave the same state at the same cost, `step` included."""
    return sum(
        each.source == step.source
        and not each.merged
        and math.isclose(each.action, step.action, rel_tol=_SAME_ACTION)
        for each in route.steps
    )


def _mesh_effect(part: SolvedPart, action: float, capacity: float) -> tuple[float, float]:
    """What to add to a ln T that rests on `action`, and the error that the mesh leaves in it."""
    gap, own_error = part.action - action, part.error * part.action
    # At a tight tolerance, the answer's own mesh knows the action better than this one does.
    if part.problem.case.solver.tolerance <= _MESH_ERROR and part.problem.adaptive:
        return capacity * gap, capacity * own_error + MESH_PREFACTOR_ERROR
    return 0.0, capacity * (abs(gap) + own_error) + MESH_PREFACTOR_ERROR


def _precise(part: SolvedPart) -> tuple[Level, Route]:
    problem = part.problem
    level, known = (part.level, part.route) if problem.discrete else (_line(problem), None)
    if level.unknowns > _MOST_UNKNOWNS:
        raise NoPrefactor(f"there are more than {_MOST_UNKNOWNS:,} sites")
    try:
        route = precise_route(problem, level, known)
    except ConvergenceError as error:
        raise NoPrefactor("the path did not converge as closely as it needs") from error
    if not route.complete or any(counts for _, counts in route.failed):
        raise NoPrefactor("not every way to extinction was followed")
    return level, route


def _line(problem: Problem) -> Level:
    """A uniform mesh, which resolves the fluctuations everywhere."""
    if problem.part.dimension > 1:
        raise NoPrefactor(
            "in the 2D and 3D continuum it depends on the range within which individuals interact, "
            "which is the spacing of a lattice"
        )
    size = min(LAYER_CELL * problem.length, problem.part.measure / _FEWEST_CELLS)
    if problem.part.measure / size > _MOST_CELLS:
        raise NoPrefactor(
            "the refuge is too long for it. With a strong Allee effect, use nucleation"
        )
    return problem.level(problem.part.fixed(size, 2), 3)
