"""The master equation of a lattice or a network, solved exactly."""

from contextlib import suppress
from typing import Any

from fe_refuge.analyses._running import each_alone, on_root_alone, running, with_horizon
from fe_refuge.case.case import Case
from fe_refuge.output.results import Exact
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import RefugeError
from fe_refuge.support.failures import numerical_failures
from fe_refuge.support.parallel import Comm
from fe_refuge.times.exact import QUICK_STATES, from_start, state_count
from fe_refuge.times.individuals import Individuals
from fe_refuge.times.sampling import risk_keys


def exact(case: Case, comm: Comm | None = None, *, horizon: float | None = None) -> Exact:
    """The master equation's own mean time to extinction, Eq. (17), and its risk, on a few sites."""
    with running(case, comm) as ranks:
        with each_alone(ranks):
            individuals = Individuals.of(with_horizon(case, horizon), "exact")
        keys, counts = on_root_alone(ranks, lambda: _solved(individuals))
        started = individuals.start_warnings * (keys.get("survival") is not None)
        return Exact(
            **keys,
            warnings=(*individuals.setup.layout.warnings, *started),
            case=individuals.setup.resolved_case(),
            comm=ranks,
            make_fields=lambda: individuals.fields(ranks, counts),
        )


def _solved(individuals: Individuals) -> tuple[dict[str, Any], Floats]:
    """The keys of the answer, and the mean counts."""
    from fe_refuge.stochastic.master.equation import solve_master

    case, found, keys = individuals.setup.case, None, {}
    if case.initial is not None or case.model.horizon is not None:
        found, estimate = from_start(individuals, not individuals.established)
        mean_time = estimate.mean_time
        keys = risk_keys(estimate) | {"log_mean_time_from_start": mean_time and mean_time.value}
    else:
        # Nobody asked for this curve, so it may be missing.
        with suppress(RefugeError), numerical_failures():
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
