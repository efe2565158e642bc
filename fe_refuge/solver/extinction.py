"""The action of one connected part, to the tolerance."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fe_refuge.case.settings import Solver
from fe_refuge.deterministic.fixed_points import extinction_state
from fe_refuge.deterministic.landscape import BOTTOM, TOP
from fe_refuge.discretisation.transfer import transfer
from fe_refuge.instanton.ends import Goal
from fe_refuge.instanton.restarts import Iterate, Restarts
from fe_refuge.instanton.routes.candidates import Barriers
from fe_refuge.instanton.routes.route import EXTINCT, Route, Step, solved
from fe_refuge.instanton.routes.search import least_action_route
from fe_refuge.mesh.domain import Domain
from fe_refuge.mesh.layout import OutlinePart
from fe_refuge.mesh.refinement import refine
from fe_refuge.model.onsite import extinction_momentum
from fe_refuge.model.transition import Switch
from fe_refuge.solver.adaptivity import (
    Estimate,
    Vanished,
    check_reachable,
    converge,
    on_fixed_mesh,
)
from fe_refuge.solver.critical import Critical, persistence_scale
from fe_refuge.solver.first_mesh import barrier_mesh, front_size, layered_mesh
from fe_refuge.solver.methods import method_for
from fe_refuge.solver.problem import Level, Problem
from fe_refuge.solver.resumption import Keeper
from fe_refuge.solver.snapshots import Progress
from fe_refuge.solver.survey import is_hopeless, survey
from fe_refuge.support.errors import ConvergenceError

_log = logging.getLogger(__name__)

# Candidates are compared at this relative error, before the best are refined.
_SCOUTING = 3e-4
# A fixed mesh with more unknowns than this is scouted on a coarser one, if one can be made.
_SCOUT_ABOVE = 4000


def solve_part(
    problem: Problem,
    switch: Switch | None,
    minor: bool,
    start: Estimate[Route] | None,
    keeper: Keeper | None,
) -> Estimate[Route] | Critical:
    """The way to extinction, or if there is no population, how far the part is from holding one.

    Of a `minor` part, beside one that is populated, only the verdict is needed.
    """
    if switch is None or is_hopeless(problem, switch):
        return Critical(math.inf)
    solver = _Solver(problem, switch, keeper)
    if start is not None:
        with suppress(ConvergenceError):  # as when the population has vanished since
            found = solver.refined(start.level.mesh.domain, start, borrowed=True)
            return solver.with_coast_error(found)
    outcome = if_populated(problem, switch, solver.solve, minor)
    return outcome if isinstance(outcome, Critical) else solver.with_coast_error(outcome)


def if_populated[T](
    problem: Problem, switch: Switch, solve: Callable[[Domain | None], T], minor: bool = False
) -> T | Critical:
    """`solve` on its own first mesh. That may miss a population, so if it does, make sure."""
    try:
        return solve(None)
    except Vanished:
        if problem.discrete:  # sites have no size to scale
            return Critical(math.inf)
        tolerance = 0.05 if minor else problem.case.solver.tolerance
        critical = persistence_scale(
            problem, switch, lambda s: max(1e-8, min(tolerance, abs(s - 1) / 20))
        )
        if critical.scale > 1 - 1e-7 or problem.case.mesh is not None:
            return critical
        return solve(critical.domain)


def precise_route(problem: Problem, switch: Switch, level: Level, route: Route | None) -> Route:
    """Every step, solved as closely as a prefactor needs, whose error is the path's own."""
    route = route or _Solver(problem, switch).found_afresh(level, _SCOUTING, Restarts())
    return route.solved_again(
        level.hamiltonian, method_for(Solver(method="newton"), 1e-9, Restarts())
    )


def first_mesh(problem: Problem, switch: Switch) -> Domain:
    if not problem.onsite.crowded:
        return barrier_mesh(problem, switch)
    return layered_mesh(problem, front_size(problem) if problem.onsite.favours_fronts else math.inf)


@dataclass(frozen=True)
class _Solver:
    problem: Problem
    switch: Switch
    keeper: Keeper | None = None

    @property
    def tolerance(self) -> float:
        return self.problem.case.solver.tolerance

    @property
    def adaptive(self) -> bool:
        return self.problem.case.mesh is None and not self.problem.discrete

    def solve(self, domain: Domain | None) -> Estimate[Route]:
        if earlier := self.keeper and self.keeper.earlier(self.problem):
            try:
                return self._resumed(earlier)
            except ConvergenceError as error:
                _log.info("%s Starting afresh.", error)
        if level := on_fixed_mesh(self.problem):
            return self._checked(self._on_fixed(level))
        domain = domain or first_mesh(self.problem, self.switch)
        try:
            return self.refined(domain)
        except _Unresolved as error:
            _log.info("%s Trying a finer mesh.", error)
            return self.refined(refine(domain, np.ones(len(domain.edges), dtype=bool)))

    def _resumed(self, progress: Progress) -> Estimate[Route]:
        found = self._advanced(progress)
        if self.adaptive:
            return self.refined(found.level.mesh.domain, found)
        if progress.route is None and not self.problem.onsite.crowded:
            level = on_fixed_mesh(self.problem) if progress.scouting else None
            found = self.on_level(level or found.level, found)
        return self._checked(found)

    def refined(
        self, domain: Domain, start: Estimate[Route] | None = None, borrowed: bool = False
    ) -> Estimate[Route]:
        share = 0.6 if getattr(self.problem.part, "deviation", 0) else 1.0
        return converge(
            self.problem, domain, self.on_level, lambda _: share * self.tolerance, start, borrowed
        )

    def _checked(self, found: Estimate[Route]) -> Estimate[Route]:
        check_reachable(found.error, self.tolerance)
        return found

    def with_coast_error(self, found: Estimate[Route]) -> Estimate[Route]:
        """Compare with a coast that strays four times as far, and tighten it until that is safe."""
        part = self.problem.part
        if not isinstance(part, OutlinePart) or not part.deviation or self.problem.case.mesh:
            return found

        def with_deviation(deviation: float) -> Estimate[Route]:
            problem = replace(self.problem, part=replace(part, deviation=deviation))
            return replace(self, problem=problem).solve(None)

        rough = with_deviation(4 * part.deviation)
        for level in range(1, 6):
            error = found.error + abs(found.answer.action / rough.answer.action - 1) / 3
            if error <= self.tolerance:
                return replace(found, error=error)
            rough, found = found, with_deviation(part.deviation / 4**level)
        raise ConvergenceError(
            "The action depends on ever finer bends of the coast. Raise solver.tolerance."
        )

    def _on_fixed(self, level: Level) -> Estimate[Route]:
        problem = self.problem
        if problem.onsite.crowded:
            return self.on_level(level, None)
        if not problem.discrete and level.hamiltonian.space.unknowns > _SCOUT_ABOVE:
            scout, fine = barrier_mesh(problem, self.switch), level.mesh
            if scout.cell_count < fine.domain.cell_count * (fine.degree / 2) ** scout.dimension:
                try:
                    scouting = Progress(problem.level(scout, 2), None, scouting=True)
                    return self.on_level(level, self._advanced(scouting))
                except ConvergenceError as error:
                    _log.info("%s Searching on the fixed mesh itself.", error)
        return self.on_level(level, self.on_level(level, None))

    def on_level(self, level: Level, last: Estimate[Route] | None) -> Estimate[Route]:
        if last is None:
            return self._advanced(Progress(level, None))
        # Every candidate gets one good solve, so that its listed action is right too.
        keep = self.problem.discrete or (self.adaptive and last.level.mesh.degree == 2)
        known = last.answer if keep else last.answer.pruned()
        route = known.moved(transfer(last.level.elements, level.elements))
        # The quadratic solve that only checks a cubic one is no place to resume from.
        checks = self.adaptive and level.mesh.degree == 2
        solver = replace(self, keeper=None) if checks else self
        return solver._advanced(Progress(level, route, history=last.history))

    def _advanced(self, progress: Progress) -> Estimate[Route]:
        """Finish the solve on one level."""
        problem, level, keeper = self.problem, progress.level, self.keeper

        def offer(iterates: list[Iterate]) -> None:
            assert keeper is not None
            keeper.offer(problem, replace(progress, iterates=tuple(iterates)))

        restarts = Restarts(progress.iterates, offer if keeper else None)
        # On a fixed mesh the rest of the error is all there is, and the last digits come cheaply.
        target = max(1e-12, self.tolerance * (0.02 if self.adaptive else 1e-3))
        if progress.route is None:
            route = self.found_afresh(level, target, restarts)
        else:
            method = method_for(problem.case.solver, target, restarts)
            route = progress.route.solved_again(level.hamiltonian, method)
        values, error = np.array([route.action]), route.error / route.action
        return Estimate(
            level, route, values, *_error_fields(route), error=error, history=progress.history
        )

    def found_afresh(self, level: Level, target: float, restarts: Restarts) -> Route:
        problem, H, known = self.problem, level.hamiltonian, restarts.first_goal
        try:
            found = survey(problem, level, self.switch, known.start if known else None)
        except Vanished:
            raise
        except ConvergenceError as error:
            raise _Unresolved(error) from error
        states, last = found.landscape.states, None
        if found.grows:
            lowest = extinction_momentum(H.onsite.sites)
            momentum = extinction_state(H, lowest, known.momentum if known else None)
            goal = Goal(states[-1] if len(states) == 1 else states[BOTTOM], 0 * momentum, momentum)
            step = Step(TOP if len(states) == 1 else BOTTOM, EXTINCT, "", 0.0, 0.0)
            instanton = method_for(problem.case.solver, target, restarts)(H, goal, None)
            last = solved(step, goal, instanton)
            if len(states) == 1:
                return Route(
                    (last,), TOP, EXTINCT, failed=(("bulk", True),) * (not instanton.least)
                )
        start = BOTTOM if self.switch.upward else TOP
        facts = problem.uniform, problem.simple, problem.discrete
        barriers = Barriers(H, found.thickened, found.landscape, start, last, *facts)
        method = method_for(problem.case.solver, min(_SCOUTING, self.tolerance / 3), restarts)
        return least_action_route(barriers, method)


class _Unresolved(ConvergenceError):
    """The steady states were not found, for which a coarse mesh is the usual cause."""


def _error_fields(route: Route) -> tuple[np.ndarray, np.ndarray]:
    """Fields e and signs with Σ ± e² = ∫ Q P dt / S, over the steps that count."""
    pairs = [step.instanton.path.overlap() for step in route.pruned().steps if step.instanton]
    fields, signs = zip(*pairs, strict=True)
    return np.hstack(fields) / math.sqrt(route.action), np.concatenate(signs)
