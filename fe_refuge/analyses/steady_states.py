"""The steady states of a whole refuge."""

from fe_refuge.analyses._running import running
from fe_refuge.case.case import Case
from fe_refuge.output.results import SteadyStates
from fe_refuge.result.fields import Fields
from fe_refuge.solver import frames
from fe_refuge.solver.critical import least_scale
from fe_refuge.solver.problem import Problem, problems_of
from fe_refuge.solver.setup import Setup
from fe_refuge.solver.states import MOST_MODES, Found, described, states_of
from fe_refuge.solver.warnings import answer_keys
from fe_refuge.support.parallel import Comm


def steady_states(case: Case, comm: Comm | None = None) -> SteadyStates:
    """The steady states, Eq. (6), with their stability and their free energy, Eq. (8)."""
    with running(case, comm) as ranks:
        setup = Setup.of(case, ranks)
        solved = [
            (index, problem, states_of(problem))
            for index, problem in enumerate(problems_of(setup))
            if index == 0 or least_scale(problem) <= 1
        ]
        states = [
            described(found.level, s, index) for index, _, found in solved for s in found.answer
        ]
        uncounted = any(state.unstable_modes == MOST_MODES for state in states)
        warnings = [f"Unstable modes are counted only up to {MOST_MODES}."] * uncounted
        return SteadyStates(
            states=tuple(states),
            **answer_keys(setup, warnings),
            make_fields=lambda: frames.joined([_shown(p, found) for _, p, found in solved]),
        )


def _shown(problem: Problem, found: Found) -> Fields:
    named = {"density": found.answer[0].density}
    for state in found.answer:
        kin = sum(name.startswith(state.kind) for name in named)
        if state.kind != "empty":
            named[f"{state.kind}-{kin + 1}" if kin else state.kind] = state.density
    return frames.shown(problem, found.level, named)
