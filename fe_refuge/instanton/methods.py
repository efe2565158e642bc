"""The choice of method that the table [solver] makes."""

import logging

from fe_refuge.case.settings import Solver
from fe_refuge.case.table import KeyedError
from fe_refuge.instanton.ends import Goal
from fe_refuge.instanton.newton import subspace_newton
from fe_refuge.instanton.path import Instanton, Path
from fe_refuge.instanton.route import Method
from fe_refuge.steady.system import System
from fe_refuge.support.errors import ConvergenceError

_log = logging.getLogger(__name__)


def method_for(solver: Solver, target: float) -> Method:
    """`target` is the relative error that Newton's method aims at, since it comes cheaply."""

    def newton(system: System, goal: Goal, guess: Path | None) -> Instanton:
        return subspace_newton(system, goal, target, guess)

    def sweeps(system: System, goal: Goal, guess: Path | None) -> Instanton:
        from fe_refuge.instanton.sweeps import plain_sweeps, tuned_sweeps

        if goal.momentum is None:
            raise KeyedError(
                'sweeps cannot cross the barrier of an Allee effect. Use "auto".', "solver.method"
            )
        if solver.recipe == "paper":
            return plain_sweeps(system, goal, solver.sweeps, solver.window, solver.time_step)
        return tuned_sweeps(system, goal, solver.tolerance / 5)

    def auto(system: System, goal: Goal, guess: Path | None) -> Instanton:
        try:
            return newton(system, goal, guess)
        except ConvergenceError as error:
            if goal.momentum is None:
                raise
            _log.info("%s Falling back on sweeps.", error)
            return sweeps(system, goal, guess)

    return {"auto": auto, "newton": newton, "sweeps": sweeps}[solver.method]
