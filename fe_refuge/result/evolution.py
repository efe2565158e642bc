"""The noiseless dynamics from a given density."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fe_refuge.case.case import Case
from fe_refuge.case.table import KeyedError, positive
from fe_refuge.deterministic.flow import flow
from fe_refuge.discretisation.habitat import check_values, formula
from fe_refuge.discretisation.sites import Sites
from fe_refuge.mesh.patches import CENTRE
from fe_refuge.result.answer import Answer
from fe_refuge.result.fields import Fields, Series, joined
from fe_refuge.solver import frames, remarks
from fe_refuge.solver.adaptivity import Estimate, estimate
from fe_refuge.solver.first_mesh import front_size, layered_mesh
from fe_refuge.solver.problem import Level, Problem, Setup
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import InputError
from fe_refuge.support.parallel import Comm, together

_FRAMES = 101
_KEY = "initial.density"


@dataclass(frozen=True, kw_only=True)
class Trajectory(Answer):
    command = "evolve"

    times: tuple[float, ...]
    population: tuple[float, ...]


def evolve(case: Case, until: float, comm: Comm) -> Trajectory:
    try:
        times = np.linspace(0, positive(until), _FRAMES)
    except InputError as error:
        raise KeyedError(str(error), "until") from None
    if case.initial is None:
        raise KeyedError('this is missing. Add [initial] with, for example, density = "0.1".', _KEY)
    setup = Setup.of(case, comm)
    solved = [(problem, _of_part(problem, times)) for problem in setup.problems()]
    count = min(len(found.values) for _, found in solved)
    warnings = remarks.on_setup(setup)
    if count < _FRAMES:
        warnings.append(
            f"The density falls without end after the time {times[count - 1]:.4g}, which is how "
            "this model collapses. The series stops there."
        )

    def make_fields() -> Fields:
        # Each part's frames are modes of their own, and all share the coefficients.
        frame = Series(
            "evolution", times[:count], np.eye(0), np.eye(count), np.zeros((count, count)), False
        )
        return joined(
            [
                frames.shown(
                    p,
                    e.level,
                    {"density": e.answer[:, count - 1]},
                    replace(frame, modes=e.answer[:, :count]),
                )
                for p, e in solved
            ]
        )

    return Trajectory(
        times=tuple(times[:count].tolist()),
        population=tuple(np.sum([found.values[:count] for _, found in solved], axis=0).tolist()),
        warnings=tuple(warnings),
        case=remarks.resolved_case(setup),
        comm=comm,
        make_fields=make_fields,
    )


def _of_part(problem: Problem, times: Floats) -> Estimate[Floats]:
    accuracies = (problem.case.solver.tolerance / 30 / 2**attempt for attempt in range(1000))

    def solve(level: Level, _: Estimate[Floats] | None) -> Estimate[Floats]:
        # Each solve steps more finely than the last, so that comparing two shows that error too.
        return _run(problem, level, times, max(next(accuracies), 1e-11))

    return estimate(problem, lambda: layered_mesh(problem, front_size(problem) / 1.5, True), solve)


def _run(problem: Problem, level: Level, times: Floats, accuracy: float) -> Estimate[Floats]:
    H = level.hamiltonian
    states = [_initial_density(problem, level)]
    if H.space.peak(states[0]) == 0 and H.onsite.has_empty:
        states *= len(times)
    else:
        moments = flow(H, states[0], accuracy, 0.0, times[1:].tolist())
        states += [moment.density for moment in moments if moment.time in times]
    history = np.column_stack(states)
    values = H.space.values(history)
    population = H.space.integral(values)
    scale = float(H.space.integral(np.abs(values)).max()) or 1.0
    # A front that is 1% too slow is further off the longer it runs.
    weight = math.sqrt(times[-1] / len(states) / scale / (H.space.peak(history) or 1.0) / 10)
    return Estimate(level, history, population, weight * history[:, 1:], scales=scale)


def _initial_density(problem: Problem, level: Level) -> Floats:
    elements, H = level.elements, level.hamiltonian
    assert problem.case.initial is not None
    with together(problem.comm):
        text, dropped = problem.case.initial.density, problem.setup.layout.dropped
        if isinstance(elements, Sites):
            density = formula(_KEY, text, elements.patches, CENTRE, dropped).ravel()
        else:
            density = formula(_KEY, text, elements.domain, elements.nodes, dropped)[
                elements.homes()
            ]
        check_values(_KEY, density, False, elements.places)
        natural = H.onsite.has_empty or bool(H.kinetics.model.jumps)
        if natural and density.min(initial=0.0) < -1e-12 * np.abs(density).max(initial=0.0):
            raise KeyedError(f"this falls to {density.min():.4g}, and must not be negative.", _KEY)
    return np.array(density, dtype=float)
