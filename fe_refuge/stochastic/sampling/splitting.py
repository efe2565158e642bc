"""The mean time to extinction and its chance by a date, from replicas of splitting.

Rounds of replicas go on until the error is small enough. The error is the jackknife's, over groups
of replicas, and each round puts its events where they lower that error most.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fe_refuge.stochastic.sampling.budget import Exhausted
from fe_refuge.stochastic.sampling.plan import Plan
from fe_refuge.stochastic.sampling.question import Estimate, Logarithm, Question, curve_times
from fe_refuge.stochastic.sampling.renewal import log_mean_of_last
from fe_refuge.stochastic.sampling.series import GROUPS, SMALLEST, Rounds, Series
from fe_refuge.support.arrays import Floats

_log = logging.getLogger(__name__)

_FEWEST = 8  # replicas, of a passage that hardly matters
_MINOR = 0.1  # the share of the variance below which it does
_LARGEST = 4096  # walkers in a replica; more would leave ranks idle and gain nothing
_LOOSEST = 0.15  # a larger error comes from so few walkers that it is itself uncertain
_WIDEST = 1.0  # a value with a larger error rests on one replica, and is withheld
_EXCESS = 2.0  # the logarithm of the factor by which a pilot may exceed the truth
_PATIENCE = 4  # rounds, after which a value that no walker has given is dropped
_GROWTH = 2  # the most by which a round multiplies the walkers, since its plan rests on an estimate
_HUGE_ERROR = 1e3  # stands for an infinite error, so that effort can still be shared out
_RESERVE = 3  # a replica may take so many times its expected events before the budget cuts it


def values(plans: Sequence[Plan], horizon: float | None) -> Floats:
    """ln T and ln P of all populations together. NaN stands for what the plans do not give."""
    laws = [plan.law for plan in plans if plan.law is not None]
    log_mean = log_mean_of_last(laws) if len(laws) == len(plans) else math.nan
    if horizon is None:
        return np.array([log_mean, math.nan])
    if not all(plan.dated or (plan.law and math.isfinite(plan.law.log_mean)) for plan in plans):
        return np.array([log_mean, -math.inf])
    return np.array([log_mean, sum(plan.log_extinct(np.array([horizon]))[0] for plan in plans)])


def split(plans: Sequence[Plan], question: Question, rounds: Rounds) -> Estimate:
    """From the piloted `plans`, to the precision or to the end of the budget."""
    plans, rare = list(plans), np.array([s.passage.rare for p in plans for s in p.series])
    wanted = SMALLEST * np.where(rare & (rare.sum() <= 2), GROUPS, _FEWEST)
    estimate, going, done = Estimate(None, None, 0), True, 0
    while going and wanted.any():
        plans, going = _extended(plans, wanted, rounds)
        series = [each for plan in plans for each in plan.series]
        if any(each.rough for each in series):
            break
        variances, biases = _variances(plans, question.horizon), _biases(plans, question.horizon)
        estimate = _estimate(plans, question, np.sqrt(variances.sum(axis=0) + biases**2))
        precision, done = min(question.precision, _LOOSEST), done + 1
        if done >= _PATIENCE:
            variances[:, np.isinf(variances.sum(axis=0))] = 0
        wanted = _wanted(series, variances, np.maximum(precision**2 - biases**2, biases**2 / 4))
        estimate.note()
        shown = estimate.mean_time or estimate.probability
        _log.info(
            "splitting: an error of %.3g after %.3g events",
            shown.error if shown else math.inf,
            rounds.budget.spent,
        )
    return replace(estimate, events=rounds.budget.spent)


def _with(plans: Sequence[Plan], index: int, plan: Plan) -> list[Plan]:
    return [*plans[:index], plan, *plans[index + 1 :]]


def _extended(plans: list[Plan], wanted: Floats, rounds: Rounds) -> tuple[list[Plan], bool]:
    """With about the `wanted` further walkers, and whether the budget allows another round."""
    places = [(p, s) for p, plan in enumerate(plans) for s in range(len(plan.series))]
    events = sum(n * plans[p].series[s].cost for n, (p, s) in zip(wanted, places, strict=True))
    share, going = min(rounds.budget.left / (_RESERVE * events), 1), False
    for walkers, (p, s) in zip(wanted * share, places, strict=True):
        series = list(plans[p].series)
        # Plain runs need no company, and so even a few fill all the groups.
        smallest = SMALLEST if series[s].passage.rare else SMALLEST * _FEWEST // GROUPS
        size = int(np.clip(walkers // GROUPS, smallest, _LARGEST))
        count = min(max(math.ceil(walkers / size), _FEWEST), _FEWEST * GROUPS)
        if walkers and count * size * series[s].cost * (_RESERVE - 1) <= rounds.budget.left:
            try:
                series[s] = rounds.extended(series[s], count, size)
            except Exhausted:
                return plans, False
            plans, going = _with(plans, p, Plan(plans[p].states, tuple(series))), True
    return plans, going


def _variances(plans: Sequence[Plan], horizon: float | None) -> Floats:
    """What each series adds to the variance of each of the `values`."""
    rows, known = [], ~np.isnan(values(plans, horizon))
    for p, plan in enumerate(plans):
        for s, series in enumerate(plan.series):
            groups = min(len(series.replicas), GROUPS)
            trials = [_with(plans, p, replace(plan, omitted=(s, g))) for g in range(groups)]
            with np.errstate(invalid="ignore"):
                scatter = np.var([values(each, horizon) for each in trials], axis=0)
            # Student's factor, for a variance from few groups. And what no walker met may happen
            # to one more.
            variance = scatter * (groups - 1) ** 2 / (groups - 3) + 1 / series.walkers**2
            variance *= series.error_factor**2
            variance += _missed(plans, p, s, horizon) ** 2
            rows.append(np.where(known, np.nan_to_num(variance, nan=math.inf), 0))
    return np.array(rows)


def _missed(plans: Sequence[Plan], p: int, s: int, horizon: float | None) -> Floats:
    """How much the `values` owe to a series that has lost a way which its pilots found.

    Its own scatter would not show that: a chance that comes out far too small seems not to matter.
    """
    series = list(plans[p].series)
    later, series[s] = series[s], replace(series[s], replicas=series[s].pilots)
    if not series[s].arrivals().log_total > later.arrivals().log_total + _EXCESS:
        return np.zeros(2)
    piloted = _with(plans, p, Plan(plans[p].states, tuple(series)))
    with np.errstate(invalid="ignore"):
        return np.maximum(np.abs(values(piloted, horizon) - values(plans, horizon)) - _EXCESS, 0)


def _biases(plans: Sequence[Plan], horizon: float | None) -> Floats:
    of_waits, of_date = [float(plan.biases.max(initial=0.0)) for plan in plans], 0.0
    for plan, bias in zip(plans, of_waits, strict=True):
        of_date += 0.0 if horizon is None or plan.dated else max(plan.date_bias(horizon), bias)
    return np.minimum([max(of_waits), of_date], _HUGE_ERROR)


def _wanted(series: Sequence[Series], variances: Floats, targets: Floats) -> Floats:
    """The further walkers of each series that bring the variances to their `targets` cheapest."""
    walkers, costs = np.array([(each.walkers, max(each.cost, 1)) for each in series]).T
    variances = np.minimum(variances, _HUGE_ERROR)
    totals, spreads = variances.sum(axis=0), np.sqrt(variances * walkers[:, None])
    best = spreads / np.sqrt(costs)[:, None] * (np.sqrt(costs) @ spreads) / targets
    needed = (1.1 * best * (totals > targets)).max(axis=1)
    # Weights may have a long tail, which few walkers would miss without a sign.
    matters = (variances > _MINOR * totals).any(axis=1) & [each.passage.rare for each in series]
    needed = np.maximum(needed, GROUPS * SMALLEST * matters)
    return np.clip(needed - walkers, 0, _GROWTH * walkers)


def _estimate(plans: Sequence[Plan], question: Question, errors: Floats) -> Estimate:
    mean_time, probability = (
        Logarithm(float(value), float(error)) if math.isfinite(value) and error < _WIDEST else None
        for value, error in zip(values(plans, question.horizon), errors, strict=True)
    )
    times = curve_times(question.horizon, mean_time)
    if not len(times) or (question.horizon is not None and probability is None):
        return Estimate(mean_time, probability, 0)
    logs = np.sum([plan.log_extinct(times) for plan in plans], axis=0)
    return Estimate(mean_time, probability, 0, times, np.minimum.accumulate(0.0 - np.expm1(logs)))
