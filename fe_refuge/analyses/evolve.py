"""The noiseless dynamics from a given density."""

import math
from itertools import count

import numpy as np

from fe_refuge.analyses._running import running
from fe_refuge.case.case import Case
from fe_refuge.case.table import KeyedError, positive
from fe_refuge.deterministic.flow import flow
from fe_refuge.output.results import Evolution
from fe_refuge.result.fields import Fields, Series
from fe_refuge.solver import frames
from fe_refuge.solver.adaptivity import FINEST_TOLERANCE, Estimate, estimate
from fe_refuge.solver.first_mesh import front_size, layered_mesh
from fe_refuge.solver.floors import without_floor
from fe_refuge.solver.problem import Level, Problem, problems_of
from fe_refuge.solver.setup import INITIAL, Setup
from fe_refuge.solver.warnings import answer_keys
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import InputError
from fe_refuge.support.parallel import Comm, together
from fe_refuge.support.time_limit import Grade, note_estimate

_FRAMES = 101
# Empirical, for accuracy against cost: the share of the tolerance for one time step, how much
# finer the first mesh is than one that just carries a front, and the weight of the cells' errors.
_STEP_SHARE, _FINER, _WEIGHT = 1 / 30, 1.5, 0.1


def evolve(case: Case, until: float, comm: Comm | None = None) -> Evolution:
    """The noiseless dynamics, Eq. (5), from `case.initial` up to the time `until`."""
    with running(case, comm) as ranks:
        try:
            times = np.linspace(0, positive(until), _FRAMES)
        except InputError as error:
            raise KeyedError(str(error), "until") from None
        if case.initial is None:
            remedy = 'Add [initial] with, for example, density = "0.1".'
            raise KeyedError(f"this is missing. {remedy}", INITIAL)
        setup = Setup.of(case, ranks)
        solved, _ = without_floor(
            setup,
            lambda each: [(problem, _of_part(problem, times)) for problem in problems_of(each)],
            lambda parts: [value for _, found in parts for value in found.values],
        )
        times = times[: min(len(found.values) for _, found in solved)]
        collapse = (
            f"The density falls without end after the time {times[-1]:.4g}, which is how "
            "this model collapses. The series stops there."
        )
        return Evolution(
            times=tuple(times.tolist()),
            population=tuple(np.sum([e.values[: len(times)] for _, e in solved], axis=0).tolist()),
            **answer_keys(setup, [collapse] * (len(times) < _FRAMES)),
            make_fields=lambda: frames.joined([_shown(*each, times) for each in solved]),
        )


def _of_part(problem: Problem, times: Floats) -> Estimate[Floats]:
    accuracies = (_STEP_SHARE * problem.case.solver.tolerance / 2**each for each in count())

    def solve(level: Level, _: Estimate[Floats] | None) -> Estimate[Floats]:
        # Each solve steps more finely than the last, so that comparing two shows that error too.
        return _run(problem.setup, level, times, max(next(accuracies), FINEST_TOLERANCE))

    return estimate(
        problem, lambda: layered_mesh(problem, front_size(problem) / _FINER, True), solve
    )


def _run(setup: Setup, level: Level, times: Floats, accuracy: float) -> Estimate[Floats]:
    H = level.hamiltonian
    with together(setup.comm):
        signed = not (H.onsite.has_empty or H.kinetics.model.jumps)
        states = [setup.initial_density(level.elements, signed)]
    if H.space.peak(states[0]) == 0 and H.onsite.has_empty:
        states *= len(times)
    else:
        moments = flow(H, states[0], accuracy, 0.0, times[1:].tolist())
        states += [moment.density for moment in moments if moment.time in times]
    history = np.column_stack(states)
    values = H.space.values(history)
    population = H.space.integral(values)
    last = times[len(states) - 1]
    note_estimate(Grade.MESH, f"a population of {population[-1]:.5g} in one part at t = {last:g}")
    scale = float(H.space.integral(np.abs(values)).max()) or 1.0
    # A front that is 1% too slow is further off the longer it runs.
    weight = math.sqrt(_WEIGHT * times[-1] / len(states) / scale / (H.space.peak(history) or 1.0))
    return Estimate(level, history, population, weight * history[:, 1:], scales=scale)


def _shown(problem: Problem, found: Estimate[Floats], times: Floats) -> Fields:
    """Each part's frames are modes of their own, so that all parts share the coefficients."""
    states, each = found.answer[:, : len(times)], np.eye(len(times))
    series = Series("evolution", times, states, each, 0 * each, False)
    return frames.shown(problem, found.level, {"density": states[:, -1]}, series)
