"""The master equation of a lattice or a network, solved exactly."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from fe_refuge.case.case import Case
from fe_refuge.result.risk import Risk, risk_keys
from fe_refuge.solver import remarks
from fe_refuge.stochastic.sampling.question import Estimate, Logarithm
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import RefugeError
from fe_refuge.support.parallel import Comm, on_root
from fe_refuge.times.individuals import Individuals

QUICK_STATES = 20_000
"""So many take a few seconds, with their survival curve."""
_MOST_SITES = 20  # with one individual each they have a million states


@dataclass(frozen=True, kw_only=True)
class MasterSolution(Risk):
    command = "exact"

    log_mean_time: float
    """−ln of the rate at which the quasi-stationary distribution decays."""
    log_mean_time_from_start: float | None = None
    """If the start is not the established state, and a start or a horizon is given."""
    truncation_error: float
    states: int
    marginals: tuple[tuple[float, ...], ...]
    """For each site, the quasi-stationary probability of 0, 1, 2, ... individuals."""


def exact(case: Case, comm: Comm) -> MasterSolution:
    individuals = Individuals.of(case, "exact")
    keys, counts = on_root(comm, lambda: _solved(individuals))
    started = individuals.start_warnings * (keys.get("survival") is not None)
    return MasterSolution(
        **keys,
        warnings=(*individuals.setup.layout.warnings, *started),
        case=remarks.resolved_case(individuals.setup),
        comm=comm,
        make_fields=lambda: individuals.fields(comm, counts),
    )


def state_count(individuals: Individuals) -> float:
    """About how many states the survival curve needs."""
    from fe_refuge.stochastic.master.survival import count_states

    process = individuals.process
    if process.sites > _MOST_SITES:
        return math.inf
    return count_states(process, individuals.density, individuals.start) or math.inf


def from_start(individuals: Individuals, with_mean: bool) -> tuple[Any, Estimate]:
    """The quasi-stationary distribution, and what becomes of the population from its start."""
    from fe_refuge.stochastic.master.survival import TOLERANCE, solve_survival

    horizon = individuals.setup.case.model.horizon
    fate = solve_survival(
        individuals.process, individuals.density, individuals.start, horizon, with_mean
    )
    mean_time, probability = (
        None if value is None else Logarithm(float(value), max(float(error or 0), TOLERANCE))
        for value, error in (
            (fate.log_mean_time, fate.log_mean_time_error),
            (fate.log_probability, fate.probability_error),
        )
    )
    return fate.exact, Estimate(mean_time, probability, 0, fate.times, fate.survival)


def _solved(individuals: Individuals) -> tuple[dict[str, Any], Floats]:
    """The keys of the answer, and the mean counts."""
    from fe_refuge.stochastic.master.equation import solve_master

    case, found, keys = individuals.setup.case, None, {}
    if case.initial is not None or case.model.horizon is not None:
        found, estimate = from_start(individuals, not individuals.established)
        mean_time = estimate.mean_time
        keys = risk_keys(estimate) | {"log_mean_time_from_start": mean_time and mean_time.value}
    else:
        with suppress(RefugeError):  # nobody asked for this curve, so it may be missing
            if state_count(individuals) <= QUICK_STATES:
                found, estimate = from_start(individuals, False)
                keys = risk_keys(estimate)
    found = found or solve_master(individuals.process, individuals.density)
    return keys | {
        "log_mean_time": float(found.log_mean_time),
        "truncation_error": float(found.truncation_error),
        "states": int(found.state_count),
        "marginals": tuple(tuple(each.tolist()) for each in found.marginals),
    }, found.mean_counts
