"""The choice of method that the table [solver] makes."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from fe_refuge.case.settings import Solver
from fe_refuge.case.table import KeyedError
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.instanton.ends import Goal
from fe_refuge.instanton.newton.continuation import continued
from fe_refuge.instanton.newton.iteration import subspace_newton
from fe_refuge.instanton.path import Instanton, Path
from fe_refuge.instanton.restarts import Restarts
from fe_refuge.instanton.routes.route import Method
from fe_refuge.instanton.routes.seeds import staggered
from fe_refuge.support.errors import ConvergenceError

_log = logging.getLogger(__name__)


def method_for(solver: Solver, target: float, restarts: Restarts) -> Method:
    """`target` is the relative error that Newton's method aims at, since it comes cheaply."""

    def search(H: Hamiltonian, goal: Goal, guess: Path | None, rounds: int = 40) -> Instanton:
        iterate = restarts.begin("newton", H, goal)
        return subspace_newton(H, goal, target, iterate.path or guess, rounds, restarts.record)

    def newton(H: Hamiltonian, goal: Goal, guess: Path | None) -> Instanton:
        found = nearest(H, goal, guess)
        fresh = guess is None and H.onsite.favours_fronts and H.space.unknowns > 1
        return _less_symmetric(H, goal, found, search) if fresh else found

    def nearest(H: Hamiltonian, goal: Goal, guess: Path | None) -> Instanton:
        try:
            return search(H, goal, guess)
        except ConvergenceError as error:
            if goal.momentum is None:
                raise
            _log.info("%s Starting again from a harsher refuge.", error)
            return continued(H, goal, target)

    def sweeps(H: Hamiltonian, goal: Goal, guess: Path | None) -> Instanton:
        from fe_refuge.instanton.sweeps.iteration import plain_sweeps, tuned_sweeps

        if goal.momentum is None:
            raise KeyedError(
                'sweeps cannot cross the barrier of an Allee effect. Use "auto".', "solver.method"
            )
        if H.onsite.favours_fronts and solver.method == "auto":
            raise ConvergenceError(
                "Newton's method stalled on a path that runs as a front, and sweeps cannot tell "
                "the least of several paths. Try a smaller refuge, or milder parameters."
            )
        if solver.recipe == "paper":
            return plain_sweeps(H, goal, solver, restarts)
        return tuned_sweeps(H, goal, solver, restarts)

    def auto(H: Hamiltonian, goal: Goal, guess: Path | None) -> Instanton:
        try:
            return newton(H, goal, guess)
        except ConvergenceError as error:
            if goal.momentum is None:
                raise
            _log.info("%s Falling back on sweeps.", error)
            return sweeps(H, goal, guess)

    return {"auto": auto, "newton": newton, "sweeps": sweeps}[solver.method]


def _less_symmetric(
    H: Hamiltonian, goal: Goal, found: Instanton, search: Callable[..., Instanton]
) -> Instanton:
    """The path that `found` slides to once its symmetry is broken, which may be itself."""
    for lag in (0.3, 0.1, 0.03):
        with suppress(ConvergenceError):
            other = search(H, goal, staggered(H, goal, found.path, lag), 20)
            return other if other.action < found.action - found.error - other.error else found
    return replace(found, least=False)
