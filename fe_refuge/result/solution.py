"""How long the population of a whole refuge lasts."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fe_refuge.case.case import Case
from fe_refuge.deterministic.nucleus import nucleus_near
from fe_refuge.deterministic.relaxation import polish
from fe_refuge.deterministic.saddles import peak_along
from fe_refuge.instanton.routes.route import EXTINCT, Route
from fe_refuge.model.transition import switch_of
from fe_refuge.result.answer import Answer, RefugeFacts
from fe_refuge.result.fields import Fields, joined
from fe_refuge.solver import frames, remarks
from fe_refuge.solver.adaptivity import FINEST_TOLERANCE, Estimate
from fe_refuge.solver.critical import Critical, least_scale
from fe_refuge.solver.extinction import solve_part
from fe_refuge.solver.neighbours import Neighbours
from fe_refuge.solver.problem import Problem, Setup
from fe_refuge.solver.resumption import Keeper, Store
from fe_refuge.solver.sensitivities import derivatives, gain_maps
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import ConvergenceError
from fe_refuge.support.parallel import Comm

CONVERGED, NO_POPULATION = "converged", "no-population"


@dataclass(frozen=True)
class Candidate:
    """A saddle that was tried. `action` is the whole way's through it, or None if that failed."""

    kind: str
    action: float | None


@dataclass(frozen=True)
class PartResult:
    measure: float
    status: str
    action: float


@dataclass(frozen=True)
class MeshResult:
    unknowns: int
    action: float
    error: float


@dataclass(frozen=True, kw_only=True)
class Solution(Answer):
    command = "solve"

    status: str
    scenario: str
    action: float
    action_error: float
    exponent: float | None
    log_mean_time: float | None = None
    log_mean_time_error: float | None = None
    """Absolute, from the expansion in 1/K and the numerics together."""
    extinction_probability: float | None = None
    """By the time `model.horizon`, from the established state."""
    extinction_probability_error: float | None = None
    """Absolute, from the error of the mean time and the duration of the path itself."""
    log_probability_range: tuple[float, float, float] | None = None
    """ln of its low end, itself and its high end, which hold where it underflows."""
    no_prefactor: str | None = None
    """Why `log_mean_time` is None although there is a capacity."""
    no_probability: str | None = None
    """Why `extinction_probability` is None although there are a time and a horizon."""
    local_individuals: float | None = None
    """In the 2D and 3D continuum, the individuals within a diffusion length."""
    log10_time_range: tuple[int, int] | None = None
    """There, the powers of ten that enclose the mean time, if those individuals are many."""
    population: float
    critical_scale: float | None = None
    """With no population, the factor on all lengths that would bring one, if any does."""
    refuge: RefugeFacts
    parts: tuple[PartResult, ...]
    candidates: tuple[Candidate, ...] = ()
    steps: tuple[float, ...] = ()
    """The action of each step on the way, of which a chain has several."""
    upper_bound: bool = False
    sensitivity: dict[str, float] | None = None
    convergence: tuple[MeshResult, ...] = ()
    unknowns: int
    ranks: int
    method: str
    seconds: float
    resumed: bool = False
    """Whether it went on from a checkpoint. `seconds` counts from there."""


type Living = tuple[Problem, Estimate[Route]]


def solve(
    case: Case,
    comm: Comm,
    sensitivity: bool = False,
    neighbours: Neighbours | None = None,
    store: Store | None = None,
) -> Solution:
    started = time.perf_counter()
    if case.solver.tolerance < FINEST_TOLERANCE:
        raise ConvergenceError(
            f"Rounding errors rule out a tolerance of {case.solver.tolerance:g}. "
            f"Raise solver.tolerance to {FINEST_TOLERANCE:g} or more."
        )
    setup = Setup.of(case, comm)
    problems = setup.problems()
    keeper = None if store is None else Keeper(store)
    living, critical = _solve_parts(problems, neighbours or Neighbours(), keeper)
    dead = [each for each in problems if all(each is not problem for problem, _ in living)]
    parts = (
        *(PartResult(p.part.measure, CONVERGED, found.answer.action) for p, found in living),
        *(PartResult(p.part.measure, NO_POPULATION, 0.0) for p in dead),
    )
    action, capacity = parts[0].action, case.model.capacity
    findings = _of_living(living, sensitivity) if living else _of_empty(problems[0], critical)
    if living and capacity is not None:
        findings |= _about_time(living, capacity, findings["warnings"])
    ignored = [remarks.IGNORED_START] * (case.initial is not None)
    findings["warnings"] = (*remarks.on_setup(setup), *ignored, *findings["warnings"])
    return Solution(
        **findings,
        status=parts[0].status,
        action=action,
        exponent=None if capacity is None else capacity * action,
        refuge=RefugeFacts(setup.layout.dimension, setup.layout.measure, len(parts)),
        parts=parts,
        ranks=comm.size,
        seconds=comm.bcast(time.perf_counter() - started),
        resumed=bool(keeper and keeper.resumed),
        case=remarks.resolved_case(setup),
        comm=comm,
    )


def _solve_parts(
    problems: list[Problem], neighbours: Neighbours, keeper: Keeper | None
) -> tuple[list[Living], Critical]:
    """The parts that hold a population, longest-lived first, and the nearest miss of the others."""
    living: list[Living] = []
    nearest = Critical(math.inf)
    for problem in problems:
        # An islet is meshed only if it might hold a population, or come closest to holding one.
        if least_scale(problem) > (1 if living else max(1, nearest.scale)):
            continue
        outcome = solve_part(
            problem,
            switch_of(problem.case.transition, problem.onsite),
            bool(living),
            neighbours.start_for(problem),
            keeper,
        )
        if isinstance(outcome, Critical):
            nearest = min(nearest, outcome, key=lambda each: each.scale)
        else:
            living.append((problem, outcome))
            neighbours.last = living[-1]
    return sorted(living, key=lambda each: -each[1].answer.action), nearest


def _about_time(living: list[Living], capacity: float, warnings: list[str]) -> dict[str, Any]:
    from fe_refuge.times.forecast import forecast

    (problem, found), keys = living[0], forecast(living, capacity)
    doubts = []
    if problem.discrete:
        counts = capacity * found.level.hamiltonian.space.mass(found.answer.established)
        everywhere = np.concatenate(problem.comm.allgather(counts))
        doubts = remarks.on_self_competition(problem.setup, everywhere)
    return keys | {"warnings": (*warnings, *doubts)}


def _of_empty(problem: Problem, critical: Critical) -> dict[str, Any]:
    onsite, method = problem.onsite, problem.case.solver.method
    return {
        "scenario": "I" if onsite.crowded or 0.0 in onsite.unstable else "II",
        "action_error": 0.0,
        "population": 0.0,
        "critical_scale": float(critical.scale) if math.isfinite(critical.scale) else None,
        "unknowns": critical.unknowns,
        "method": "newton" if method == "auto" else method,
        "warnings": (),
    }


def _of_living(living: list[Living], sensitivity: bool) -> dict[str, Any]:
    problem, found = living[0]
    route, steps = found.answer, found.answer.likeliest
    nucleus = _confirmed_nucleus(found)
    history = found.history or (
        (found.level.hamiltonian.space.unknowns, route.action, found.error),
    )
    doubtful = any(cheaper for _, cheaper in route.failed)
    warnings = [*remarks.on_model(problem), *remarks.on_path(found.level.hamiltonian, route)]
    warnings += [remarks.UPPER_BOUND] * doubtful + [remarks.ONE_WAY] * (not route.complete)

    def make_fields() -> Fields:
        # By the time the longest-lived part goes, the others have gone.
        others = (frames.of_route(p, e.level, e.answer, None, False) for p, e in living[1:])
        own = frames.of_route(problem, found.level, route, nucleus, True)
        if sensitivity:
            own = replace(own, steady={**own.steady, **gain_maps(problem, found.level, route)})
        projection = problem.setup.layout.projection
        whole = joined([own, *others])
        return replace(whole, projection=projection and (projection, problem.case.refuge.scale))

    assert steps[0].instanton is not None
    return {
        "scenario": "I" if route.end == EXTINCT else "II",
        "action_error": max(e.answer.action * (1 + e.error) for _, e in living) - route.action,
        "population": sum(e.level.hamiltonian.population(e.answer.established) for _, e in living),
        "candidates": _candidates(route),
        "steps": tuple(step.action for step in steps),
        "upper_bound": doubtful,
        "sensitivity": derivatives(problem, found.level, route) if sensitivity else None,
        "convergence": tuple(MeshResult(n, s, s * error) for n, s, error in history),
        "unknowns": found.level.hamiltonian.space.unknowns,
        "method": steps[0].instanton.method,
        "warnings": warnings,
        "make_fields": make_fields,
    }


def _candidates(route: Route) -> tuple[Candidate, ...]:
    """Each first step, with the action of the whole way if it were the only one."""
    firsts = [step for step in route.steps if step.source == route.start and step.kind]
    rest = [step for step in route.steps if step.source != route.start]
    tried: list[Candidate] = []
    for step in sorted(firsts, key=lambda each: (each.action, each.kind != "uniform")):
        action = Route((step, *rest), route.start, route.end).action
        if math.isfinite(action) and not any(
            each.kind == step.kind and math.isclose(each.action or 0, action, rel_tol=0.01)
            for each in tried
        ):
            tried.append(Candidate(step.kind, action))
    tried.sort(key=lambda each: each.action or 0)
    return (*tried, *(Candidate(kind, None) for kind, _ in route.failed))


def _confirmed_nucleus(found: Estimate[Route]) -> Floats | None:
    """The first saddle on the way, solved on the last mesh."""
    step, H = found.answer.likeliest[0], found.level.hamiltonian
    if step.saddle is not None:
        base = polish(H, step.saddle.base)
        return nucleus_near(H, base, step.saddle.density).density
    if step.goal is None or step.goal.momentum is not None:
        return None
    return peak_along(H, step.goal.start, step.goal.end - step.goal.start)
