"""The critical size of a whole refuge."""

import math
from dataclasses import dataclass

from fe_refuge.case.case import Case
from fe_refuge.case.table import KeyedError
from fe_refuge.model.transition import switch_of
from fe_refuge.result.answer import Answer
from fe_refuge.solver import remarks
from fe_refuge.solver.critical import Critical, least_scale, nucleus_scale, persistence_scale
from fe_refuge.solver.problem import Problem, Setup
from fe_refuge.support.parallel import Comm


@dataclass(frozen=True, kw_only=True)
class Threshold(Answer):
    command = "critical-size"

    scale: float | None
    """The factor on all lengths. Zero if any size holds a population, and None if none does."""
    scale_error: float
    kind: str
    """`eigenvalue`: the empty state turns unstable. `fold`: the established state and the
    nucleus meet. `nucleus`: a nucleus first exists behind closed edges."""


def critical_size(case: Case, comm: Comm) -> Threshold:
    """Of a refuge in parts, that of the part which is first to hold a population."""
    if case.refuge.discrete:
        raise KeyedError("sites have no size to scale. Scan model.diffusion instead.", "refuge")
    setup = Setup.of(case, comm)
    best = Critical(math.inf)
    for problem in setup.problems():
        if least_scale(problem) < best.scale:
            best = min(_of_part(problem), best, key=lambda each: each.scale)
    return Threshold(
        scale=float(best.scale) if math.isfinite(best.scale) else None,
        scale_error=float(best.error),
        kind=best.kind,
        warnings=tuple(remarks.on_setup(setup)),
        case=remarks.resolved_case(setup),
        comm=comm,
    )


def _of_part(problem: Problem) -> Critical:
    switch = switch_of(problem.case.transition, problem.onsite)
    if switch is not None and problem.uniform:
        low = -math.inf if switch.low is None else switch.low
        barriers = [each for each in problem.onsite.unstable if low < each < switch.high]
        if barriers:
            return nucleus_scale(problem, barriers[0 if switch.upward else -1])
    return persistence_scale(problem, switch, lambda _: problem.case.solver.tolerance)
