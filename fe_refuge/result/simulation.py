"""The process of a lattice or a network, sampled by direct runs or by splitting."""

import logging
import math
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

from fe_refuge.case.case import Case
from fe_refuge.case.table import KeyedError
from fe_refuge.result.risk import Risk, risk_keys, time_keys
from fe_refuge.solver import remarks
from fe_refuge.stochastic.sampling.question import Estimate, Question
from fe_refuge.support.errors import suggestion
from fe_refuge.support.parallel import Comm
from fe_refuge.times.individuals import Individuals

if TYPE_CHECKING:
    from fe_refuge.stochastic.sampling.direct import Direct
    from fe_refuge.stochastic.sampling.sampler import Sampler

_log = logging.getLogger(__name__)

DEFAULT_BUDGET = 2e9
DEFAULT_PRECISION = 0.1
METHODS = ("auto", "direct", "splitting")
_MOST_RUNS = 10_000_000


@dataclass(frozen=True, kw_only=True)
class Runs(Risk):
    command = "simulate"

    method: str = "direct"
    log_mean_time: float | None = None
    log_mean_time_error: float | None = None
    """One standard error, as are the others."""
    mean_time: float | None
    """None if the runs do not tell, or if a float cannot hold it."""
    standard_error: float | None
    runs: int
    """Direct ones, to extinction. Splitting has none."""
    censored: int
    """Runs that the budget stopped. They count as time survived, never as extinctions."""
    lower_bound: float | None
    """On the mean time, at 95% confidence, if no run died out."""
    seed: int
    events: int
    times: tuple[float, ...] = ()
    """Of the runs that died out."""


@dataclass(frozen=True)
class Sampled:
    estimate: Estimate
    direct: "Direct | None"
    """The runs, unless the estimate comes from splitting."""
    warnings: tuple[str, ...]

    @property
    def method(self) -> str:
        return "splitting" if self.direct is None else "direct"


def simulate(
    case: Case,
    runs: int,
    seed: int,
    budget: float,
    comm: Comm,
    method: str | None = None,
    precision: float | None = None,
) -> Runs:
    if method not in (None, *METHODS):
        raise KeyedError(f"there is no '{method}'. {suggestion(str(method), METHODS)}", "method")
    counted = precision is None and method in (None, "direct")
    if counted and not (_is_whole(runs) and 1 <= runs <= _MOST_RUNS):
        raise KeyedError(f"must be at least 1, whole, and at most {_MOST_RUNS:,}.", "runs")
    precision = DEFAULT_PRECISION if precision is None else precision
    check_effort(precision, seed, budget, runs if counted else 2)
    individuals = Individuals.of(case, "simulate")
    sampler = sampler_of(individuals, precision, seed, budget, comm)
    found = _counted(sampler, int(runs)) if counted else sampled(sampler, method or "auto")
    return Runs(
        **time_keys(found.estimate),
        **risk_keys(found.estimate),
        **_run_keys(found),
        method=found.method,
        seed=int(seed),
        events=found.estimate.events,
        warnings=(*individuals.setup.layout.warnings, *individuals.start_warnings, *found.warnings),
        case=remarks.resolved_case(individuals.setup),
        comm=comm,
    )


def check_effort(precision: float, seed: int, budget: float, fewest_events: int) -> None:
    if not 1e-4 <= precision <= 1:
        raise KeyedError(
            "must be from 0.0001 to 1. It is a relative error: 0.1 is 10%.", "precision"
        )
    if not (_is_whole(seed) and 0 <= seed < 2**63):
        raise KeyedError("must be at least 0, whole, and below 2^63.", "seed")
    if not fewest_events <= budget < 2**63:
        raise KeyedError(f"must be at least {fewest_events}, and below 2^63.", "budget")


def sampler_of(
    individuals: Individuals, precision: float, seed: int, budget: float, comm: Comm
) -> "Sampler":
    from fe_refuge.stochastic.sampling.sampler import Sampler
    from fe_refuge.times.theories import theories

    start, horizon = individuals.start, individuals.setup.case.model.horizon
    question = Question(
        start, individuals.established, horizon, precision, int(seed), int(min(budget, 2**62))
    )
    known = cache(lambda: theories(individuals))
    return Sampler(individuals.process, individuals.ceiling, known, question, comm)


def sampled(sampler: "Sampler", method: str) -> Sampled:
    """To the precision. Direct runs take over where splitting finds nothing."""
    question, spent = sampler.question, 0
    if method != "direct":
        estimate = sampler.splitting(unless_direct=method == "auto")
        if estimate.mean_time or estimate.probability:
            return Sampled(estimate, None, tuple(_shortfalls(estimate, question)))
        spent = estimate.events
    runs = sampler.direct(spent)
    warnings = ["The budget is too small for splitting, so these are direct runs."] * (
        method == "splitting"
    )
    warnings += [*_on_runs(runs), *_shortfalls(runs.estimate, question)]
    return Sampled(runs.estimate, runs, tuple(warnings))


def _counted(sampler: "Sampler", runs: int) -> Sampled:
    warnings, allowance = [], sampler.question.budget // runs
    log_events = sampler.log_run_events(allowance)
    if log_events is not None and log_events > math.log(allowance):
        warnings.append(
            f"The time is out of reach of direct runs: one needs about "
            f"10^{log_events / math.log(10):.0f} events, and has {allowance:.2g}. "
            "Use --precision 0.1, which reaches it by splitting."
        )
        _log.warning(warnings[-1])
    found = sampler.counted(runs)
    return Sampled(found.estimate, found, (*warnings, *_on_runs(found)))


def _on_runs(runs: "Direct") -> list[str]:
    warnings, whole = [], runs.whole
    if censored := whole.runs - whole.extinctions:
        warnings.append(
            f"The budget stopped {censored} of {whole.runs} runs, which count as censored."
        )
    if whole.extinctions and not runs.gives_mean:
        warnings.append(
            "No mean time is given, since it rests on the longest runs, and too few of those were "
            "seen to their end. Use --method splitting, or raise --budget."
        )
    if runs.horizon is not None and not runs.known.runs:
        warnings.append(
            "No probability is given, since the budget stopped runs before the horizon."
        )
    elif runs.horizon is not None and not runs.deaths:
        warnings.append(
            f"None of {runs.known.runs:,} runs died out by the horizon, so that chance is below "
            f"{1 - 20 ** (-1 / runs.known.runs):.2g}, at 95% confidence."
        )
    return warnings


def _shortfalls(found: Estimate, question: Question) -> list[str]:
    """What has not reached the precision, and what that would cost."""
    asked = {"ln T": found.mean_time}
    asked |= {"the probability": found.probability} if question.horizon else {}
    warnings = []
    for name, value in asked.items():
        if value is None:
            warnings.append(
                f"The budget of {question.budget:.2g} events gave no value for {name}. "
                "Raise --budget."
            )
        elif value.error > question.precision:
            needed = found.events * (value.error / question.precision) ** 2
            warnings.append(
                f"Sampling stopped after {found.events:.2g} events of a budget of "
                f"{question.budget:.2g}, with an error of {value.error:.2g} in {name} where "
                f"{question.precision:g} was wanted. That needs --budget "
                f"{max(2 * needed, 2 * question.budget):.1g} or more."
            )
    return warnings


def _run_keys(found: Sampled) -> dict[str, Any]:
    if found.direct is None:
        log = found.estimate.mean_time
        mean = math.exp(log.value) if log and log.value < 700 else None
        error = mean * log.error if mean and log else None
        return {
            "mean_time": mean,
            "standard_error": error,
            "runs": 0,
            "censored": 0,
            "lower_bound": None,
        }
    whole, given = found.direct.whole, found.direct.gives_mean
    return {
        "mean_time": whole.mean_time if given else None,
        "standard_error": found.direct.standard_error if given else None,
        "runs": whole.runs,
        "censored": whole.runs - whole.extinctions,
        "lower_bound": whole.lower_bound,
        "times": tuple(whole.times[~whole.censored].tolist()),
    }


def _is_whole(number: float) -> bool:
    return math.isfinite(number) and number == int(number)
