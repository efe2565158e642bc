"""The choice of method that the table [solver] makes."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from fe_refuge.case.settings import Solver
from fe_refuge.case.table import KeyedError
from fe_refuge.instanton.continuation import continued
from fe_refuge.instanton.ends import Goal
from fe_refuge.instanton.journal import Journal
from fe_refuge.instanton.newton import subspace_newton
from fe_refuge.instanton.path import Instanton, Path
from fe_refuge.instanton.route import Method
from fe_refuge.instanton.seeds import staggered
from fe_refuge.steady.system import System
from fe_refuge.support.errors import ConvergenceError

_log = logging.getLogger(__name__)


def method_for(solver: Solver, target: float, journal: Journal) -> Method:
    """`target` is the relative error that Newton's method aims at, since it comes cheaply."""

    def search(system: System, goal: Goal, guess: Path | None, rounds: int = 40) -> Instanton:
        draft = journal.begin("newton", system, goal)
        return subspace_newton(system, goal, target, draft.path or guess, rounds, journal.note)

    def newton(system: System, goal: Goal, guess: Path | None) -> Instanton:
        found = nearest(system, goal, guess)
        fresh = guess is None and system.onsite.favours_fronts and system.space.unknowns > 1
        return _less_symmetric(system, goal, found, search) if fresh else found

    def nearest(system: System, goal: Goal, guess: Path | None) -> Instanton:
        try:
            return search(system, goal, guess)
        except ConvergenceError as error:
            if goal.momentum is None:
                raise
            _log.info("%s Starting again from a harsher refuge.", error)
            return continued(system, goal, target)

    def sweeps(system: System, goal: Goal, guess: Path | None) -> Instanton:
        from fe_refuge.instanton.sweeps import plain_sweeps, tuned_sweeps

        if goal.momentum is None:
            raise KeyedError(
                'sweeps cannot cross the barrier of an Allee effect. Use "auto".', "solver.method"
            )
        if system.onsite.favours_fronts and solver.method == "auto":
            raise ConvergenceError(
                "Newton's method stalled on a path that runs as a front, and sweeps cannot tell "
                "the least of several paths. Try a smaller refuge, or milder parameters."
            )
        if solver.recipe == "paper":
            return plain_sweeps(system, goal, solver, journal)
        return tuned_sweeps(system, goal, solver, journal)

    def auto(system: System, goal: Goal, guess: Path | None) -> Instanton:
        try:
            return newton(system, goal, guess)
        except ConvergenceError as error:
            if goal.momentum is None:
                raise
            _log.info("%s Falling back on sweeps.", error)
            return sweeps(system, goal, guess)

    return {"auto": auto, "newton": newton, "sweeps": sweeps}[solver.method]


def _less_symmetric(
    system: System, goal: Goal, found: Instanton, search: Callable[..., Instanton]
) -> Instanton:
    """The path that `found` slides to once its symmetry is broken, which may be itself."""
    for lag in (0.3, 0.1, 0.03):
        with suppress(ConvergenceError):
            other = search(system, goal, staggered(system, goal, found.path, lag), 20)
            return other if other.action < found.action - found.error - other.error else found
    return replace(found, least=False)
