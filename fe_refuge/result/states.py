"""The steady states of a refuge, with their stability and free energy."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fe_refuge.case.case import Case
from fe_refuge.deterministic.landscape import BOTTOM
from fe_refuge.deterministic.nucleus import count_unstable, is_flat, nucleus_near
from fe_refuge.deterministic.relaxation import polish
from fe_refuge.deterministic.stability import leading_modes
from fe_refuge.discretisation.nodes import extremes
from fe_refuge.discretisation.transfer import Transfer, transfer
from fe_refuge.model.transition import Switch, switch_of
from fe_refuge.result.answer import Answer
from fe_refuge.result.fields import Fields, joined
from fe_refuge.solver import frames, remarks
from fe_refuge.solver.adaptivity import Estimate, Vanished, estimate
from fe_refuge.solver.critical import least_scale
from fe_refuge.solver.extinction import first_mesh, if_populated
from fe_refuge.solver.first_mesh import layered_mesh
from fe_refuge.solver.problem import Level, Problem, Setup
from fe_refuge.solver.survey import is_hopeless, survey
from fe_refuge.support.arrays import Floats
from fe_refuge.support.parallel import Comm

_MOST_MODES = 64


@dataclass(frozen=True)
class SteadyState:
    kind: str
    """`established`, `nucleus`, `uniform-threshold` or `empty`."""
    population: float
    minimum: float
    maximum: float
    free_energy: float
    unstable_modes: int
    leading_eigenvalue: float
    place: str | None = None
    """Where a nucleus lies: `bulk`, `wall` or `corner`."""
    part: int = 0
    """Which part of the refuge it is a state of, counted from the largest."""


@dataclass(frozen=True, kw_only=True)
class States(Answer):
    command = "steady"

    states: tuple[SteadyState, ...]


@dataclass(frozen=True)
class _State:
    kind: str
    density: Floats
    base: Floats | None = None
    place: str | None = None


type Found = Estimate[list[_State]]


def steady(case: Case, comm: Comm) -> States:
    setup = Setup.of(case, comm)
    problems = setup.problems()
    solved = [
        (index, problem, _of_part(problem))
        for index, problem in enumerate(problems)
        if index == 0 or least_scale(problem) <= 1
    ]
    states = [
        replace(_described(found.level, state), part=index)
        for index, _, found in solved
        for state in found.answer
    ]
    warnings = remarks.on_setup(setup)
    if any(state.unstable_modes == _MOST_MODES for state in states):
        warnings.append(f"Unstable modes are counted only up to {_MOST_MODES}.")
    return States(
        states=tuple(states),
        warnings=tuple(warnings),
        case=remarks.resolved_case(setup),
        comm=comm,
        make_fields=lambda: joined([_shown(problem, found) for _, problem, found in solved]),
    )


def _of_part(problem: Problem) -> Found:
    switch = switch_of(problem.case.transition, problem.onsite)
    if switch is not None and not is_hopeless(problem, switch):
        solve = partial(_on_level, problem, switch)
        found = if_populated(
            problem,
            switch,
            lambda mesh: estimate(problem, lambda: mesh or first_mesh(problem, switch), solve),
        )
        if isinstance(found, Estimate):
            return found
    return estimate(problem, lambda: layered_mesh(problem), partial(_on_level, problem, None))


def _on_level(problem: Problem, switch: Switch | None, level: Level, last: Found | None) -> Found:
    H = level.hamiltonian
    if not H.space.unknowns:
        raise Vanished
    if last is None:
        states = _listed(problem, switch, level)
    else:
        move = transfer(last.level.elements, level.elements)
        states = [_carried(level, state, move) for state in last.answer]
    rate, values, scales, fields = H.onsite.rate, [], [], []
    for state in states:
        modes = leading_modes(H, state.density, 1)
        own = state.density if state.base is None else state.density - state.base
        size = H.norm(own) or np.inf
        values += [
            H.population(state.density),
            H.free_energy(state.density),
            modes.rates[0],
        ]
        scales += [H.population(np.abs(own)), 0.1 * rate * H.norm(own) ** 2, rate]
        fields += [own / (size * np.sqrt(0.2 * rate)), modes.shapes[:, 0] / np.sqrt(10 * rate)]
    return Estimate(
        level, states, np.array(values), np.column_stack(fields), scales=np.array(scales) + 1e-300
    )


def _listed(problem: Problem, switch: Switch | None, level: Level) -> list[_State]:
    H, onsite = level.hamiltonian, level.hamiltonian.onsite
    empty = [_State("empty", H.constant(0.0))] * onsite.has_empty
    if switch is None:
        return empty
    landscape = survey(problem, level, switch).landscape
    stable = [s for i, s in enumerate(landscape.states) if not (i == BOTTOM and landscape.runaway)]
    stable = sorted((s for s in stable if H.space.peak(s) > 0), key=lambda s: -H.population(s))
    saddles = sorted(landscape.saddles, key=lambda each: each.nucleus.energy)
    nuclei = [
        each for each in saddles if not (problem.uniform and is_flat(H, each.nucleus.density))
    ]
    thresholds = [
        each for each in onsite.unstable if each != 0 or not onsite.has_empty
    ] * problem.uniform
    return [
        *(_State("established", each) for each in stable),
        *(_State("nucleus", each.nucleus.density, each.nucleus.base, each.kind) for each in nuclei),
        *(_State("uniform-threshold", H.constant(each)) for each in thresholds),
        *empty,
    ]


def _carried(level: Level, state: _State, move: Transfer) -> _State:
    density = move(state.density)
    if state.kind in ("empty", "uniform-threshold"):
        return replace(state, density=density)
    if state.base is None:
        return replace(state, density=polish(level.hamiltonian, density))
    base = polish(level.hamiltonian, move(state.base))
    return replace(state, density=nucleus_near(level.hamiltonian, base, density).density, base=base)


def _described(level: Level, state: _State) -> SteadyState:
    H, count = level.hamiltonian, 2
    while (modes := leading_modes(H, state.density, count)).rates[-1] > 0 and count < min(
        _MOST_MODES, H.space.unknowns
    ):
        count = min(4 * count, _MOST_MODES)
    unstable = count_unstable(modes) if state.kind == "nucleus" else int(np.sum(modes.rates > 0))
    low, high = extremes(level.elements, state.density)
    return SteadyState(
        state.kind,
        H.population(state.density),
        low,
        high,
        H.free_energy(state.density),
        unstable,
        float(modes.rates[0]),
        state.place,
    )


def _shown(problem: Problem, found: Found) -> Fields:
    named: dict[str, Floats] = {"density": found.answer[0].density}
    for state in found.answer:
        kin = sum(name.startswith(state.kind) for name in named)
        if state.kind != "empty":
            named[f"{state.kind}-{kin + 1}" if kin else state.kind] = state.density
    return frames.shown(problem, found.level, named, None)
