"""The keys in which `exact`, `simulate` and `lifetime` give a mean time and a risk."""

import math
from dataclasses import dataclass
from typing import Any

from fe_refuge.result.answer import Answer
from fe_refuge.stochastic.sampling.question import Estimate


@dataclass(frozen=True)
class Survival:
    times: tuple[float, ...]
    probability: tuple[float, ...]
    """That the population is still there at each of them."""


@dataclass(frozen=True, kw_only=True)
class Risk(Answer):
    extinction_probability: float | None = None
    """By the time `model.horizon`."""
    extinction_probability_error: float | None = None
    """Absolute."""
    log_extinction_probability: float | None = None
    """It holds where the probability underflows."""
    log_extinction_probability_error: float | None = None
    survival: Survival | None = None
    """To the horizon, or to three mean times."""


def risk_keys(found: Estimate) -> dict[str, Any]:
    curve = Survival(tuple(found.times.tolist()), tuple(found.survival.tolist()))
    keys: dict[str, Any] = {"survival": curve if len(curve.times) > 1 else None}
    if (log := found.probability) is not None:
        keys["extinction_probability"] = math.exp(log.value)
        keys["extinction_probability_error"] = math.exp(log.value) * log.error
        keys["log_extinction_probability"] = log.value
        keys["log_extinction_probability_error"] = log.error
    return keys


def time_keys(found: Estimate) -> dict[str, Any]:
    log = found.mean_time
    return {"log_mean_time": log and log.value, "log_mean_time_error": log and log.error}
