"""The mean time to extinction and the risk by a date, by the cheapest method that will do."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from fe_refuge.case.case import Case
from fe_refuge.case.table import KeyedError
from fe_refuge.result import master
from fe_refuge.result.risk import Risk, risk_keys, time_keys
from fe_refuge.result.simulation import check_effort, sampled, sampler_of
from fe_refuge.result.solution import CONVERGED, Solution, solve
from fe_refuge.solver import remarks
from fe_refuge.solver.problem import Setup
from fe_refuge.stochastic.sampling.question import Estimate, Logarithm, curve_times
from fe_refuge.support.errors import ConvergenceError, InputError
from fe_refuge.support.parallel import Comm, on_root
from fe_refuge.times.individuals import Individuals

_log = logging.getLogger(__name__)

# Sampling to this precision takes as long as the master equation on its quick number of states.
_EVEN_PRECISION = 0.03
# With fewer on a typical individual's site, the instanton's time has no useful precision.
_MANY = 20


@dataclass(frozen=True, kw_only=True)
class Outlook(Risk):
    command = "lifetime"

    method: str
    """"exact", "instanton", "direct" or "splitting"."""
    individuals: float
    """At the start, on average."""
    log_mean_time: float | None
    log_mean_time_error: float | None
    """One standard error if it is sampled, and else the estimated error. So is the risk's."""
    events: int
    seed: int


@dataclass(frozen=True)
class _Found:
    method: str
    estimate: Estimate
    warnings: tuple[str, ...] = ()

    def error(self, horizon: float | None) -> float:
        values = [self.estimate.mean_time, *[self.estimate.probability] * (horizon is not None)]
        return max(math.inf if each is None else each.error for each in values)


def lifetime(case: Case, precision: float, seed: int, budget: float, comm: Comm) -> Outlook:
    check_effort(precision, seed, budget, 2)
    if not case.refuge.discrete:
        return _of_continuum(case, precision, seed, comm)
    individuals = Individuals.of(case, "lifetime")
    setup, start = individuals.setup, individuals.start
    found = _exact(individuals, precision, comm) or _approximate(
        individuals, precision, seed, budget, comm
    )
    own = (*individuals.start_warnings, *remarks.on_self_competition(setup, individuals.ceiling))
    return Outlook(
        **time_keys(found.estimate),
        **risk_keys(found.estimate),
        method=found.method,
        individuals=float(start.sum()),
        events=found.estimate.events,
        seed=int(seed),
        warnings=(*setup.layout.warnings, *own, *found.warnings),
        case=remarks.resolved_case(setup),
        comm=comm,
        make_fields=lambda: individuals.fields(comm, start),
    )


def _exact(individuals: Individuals, precision: float, comm: Comm) -> _Found | None:
    def work() -> _Found | None:
        most = master.QUICK_STATES * max(_EVEN_PRECISION / precision, 1) ** 2
        try:
            if master.state_count(individuals) <= most:
                return _Found("exact", master.from_start(individuals, True)[1])
        except (ConvergenceError, InputError) as error:  # the sampler refuses what is at fault
            _log.info("the master equation gives no answer: %s", error)
        return None

    return on_root(comm, work)


def _approximate(
    individuals: Individuals, precision: float, seed: int, budget: float, comm: Comm
) -> _Found:
    case, start, theory = individuals.setup.case, individuals.start, None
    if individuals.established and start @ start >= _MANY * start.sum():
        try:
            theory = _of_instanton(solve(case, comm))
        except (ConvergenceError, InputError) as error:
            _log.info("the instanton gives no answer: %s", error)
    horizon = case.model.horizon
    if theory is not None and theory.error(horizon) <= precision:
        return theory
    runs = sampled(sampler_of(individuals, precision, seed, budget, comm), "auto")
    found = _Found(runs.method, runs.estimate, runs.warnings)
    empty = not (runs.estimate.mean_time or runs.estimate.probability)
    if theory is not None and (empty or theory.error(horizon) < found.error(horizon)):
        note = (
            f"Sampling did not reach the precision {precision:g} within the budget, and the "
            "instanton comes closer. Raise --budget for more."
        )
        spent = replace(theory.estimate, events=runs.estimate.events)
        return _Found(theory.method, spent, (note,))
    if empty:
        bound = runs.direct and runs.direct.whole.lower_bound
        raise ConvergenceError(
            f"A budget of {budget:.2g} events gives neither a time nor a risk."
            + (f" The mean time is above {bound:.3g}, at 95% confidence." if bound else "")
            + " Raise --budget, or take fewer and larger sites."
        )
    return found


def _of_instanton(solution: Solution) -> _Found | None:
    """None unless it has a time, and the exponential law of a single population."""
    value, error = solution.log_mean_time, solution.log_mean_time_error
    if value is None or error is None or sum(p.status == CONVERGED for p in solution.parts) > 1:
        return None
    mean_time, probability = Logarithm(value, error), None
    if solution.log_probability_range is not None:
        low, central, high = solution.log_probability_range
        probability = Logarithm(central, max(central - low, high - central))
    times = curve_times(solution.case["model"].get("horizon"), mean_time)
    survival = np.exp(-times * math.exp(-value))
    return _Found("instanton", Estimate(mean_time, probability, 0, times, survival))


def _of_continuum(case: Case, precision: float, seed: int, comm: Comm) -> Outlook:
    """Only in 1D does a time exist that does not depend on how near individuals must come."""
    Individuals.check(case, "lifetime")
    setup = Setup.of(case, comm)
    if setup.layout.dimension == 1 and case.initial is None:
        solution = solve(case, comm)
        found = _of_instanton(solution)
        if found is not None and found.error(case.model.horizon) <= precision:
            return Outlook(
                **time_keys(found.estimate),
                **risk_keys(found.estimate),
                method=found.method,
                individuals=solution.population * (case.model.capacity or 0),
                events=0,
                seed=int(seed),
                warnings=solution.warnings,
                case=solution.case,
                comm=comm,
                make_fields=solution.make_fields,
            )
    length, dimension = setup.problems()[0].length, setup.layout.dimension
    why = "the time depends on it" if dimension > 1 else "the continuum gives no precise time here"
    raise KeyedError(
        f"this is missing, and {why}. Set it to the distance within which "
        "individuals compete or find mates, such as the width of a home range. If you do not know "
        f"that, begin with the diffusion length, {length:.2g}, at which a site holds "
        f"{(case.model.capacity or 0) * length**dimension:.2g} individuals at q = 1. Then see what "
        "half and twice as much do: scan --lifetime --vary refuge.spacing=...",
        "refuge.spacing",
    )
