"""The process of a lattice or a network, sampled by direct runs or by splitting."""

import math
from typing import Any

from fe_refuge.analyses._running import each_alone, running, with_horizon
from fe_refuge.case.case import Case
from fe_refuge.case.table import KeyedError
from fe_refuge.output.results import Simulation
from fe_refuge.result.scan import Effort
from fe_refuge.support.errors import suggestion
from fe_refuge.support.parallel import Comm
from fe_refuge.times import sampling
from fe_refuge.times.individuals import Individuals
from fe_refuge.times.sampling import DEFAULT_BUDGET, DEFAULT_PRECISION, Prediction

_METHODS = ("auto", "direct", "splitting")
_MOST_RUNS = 10_000_000  # the answer lists the time of each
_LARGEST_LOG = 700  # of a float


def simulate(
    case: Case,
    runs: int = 100,
    seed: int = 0,
    budget: float = DEFAULT_BUDGET,
    comm: Comm | None = None,
    *,
    method: str | None = None,
    precision: float | None = None,
    horizon: float | None = None,
) -> Simulation:
    """Direct `runs` of the exact process on sites, which share a `budget` of events equally.

    With a `precision`, or the `method` "auto" or "splitting", it samples until it has that error.
    """
    with running(case, comm) as ranks:
        case = with_horizon(case, horizon)
        if method not in (None, *_METHODS):
            raise KeyedError(f"there is no '{method}'. {suggestion(method, _METHODS)}", "method")
        counted = precision is None and method in (None, "direct")
        if counted and not (sampling.is_whole(runs) and 1 <= runs <= _MOST_RUNS):
            raise KeyedError(f"must be at least 1, whole, and at most {_MOST_RUNS:,}.", "runs")
        effort = Effort(DEFAULT_PRECISION if precision is None else precision, seed, budget)
        sampling.check_effort(effort, runs if counted else 2)
        with each_alone(ranks):
            individuals = Individuals.of(case, "simulate")
        setup, sampler = individuals.setup, sampling.sampler_of(individuals, effort, ranks)
        if counted:
            found = sampling.counted(sampler, int(runs))
        else:
            found = sampling.sampled(sampler, method or "auto")
        return Simulation(
            **found.as_keys(),
            **_run_keys(found),
            seed=int(seed),
            warnings=(*setup.layout.warnings, *individuals.start_warnings, *found.warnings),
            case=setup.resolved_case(),
            comm=ranks,
        )


def _run_keys(found: Prediction) -> dict[str, Any]:
    if found.direct is None:
        log = found.estimate.mean_time
        mean = math.exp(log.value) if log and log.value < _LARGEST_LOG else None
        return {"mean_time": mean, "standard_error": mean * log.error if mean and log else None}
    whole, given = found.direct.whole, found.direct.gives_mean
    return {
        "mean_time": whole.mean_time if given else None,
        "standard_error": found.direct.standard_error if given else None,
        "runs": whole.runs,
        "censored": whole.runs - whole.extinctions,
        "lower_bound": whole.lower_bound,
        "times": tuple(whole.times[~whole.censored].tolist()),
    }
