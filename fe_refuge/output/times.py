"""The times and probabilities of `solve` and `nucleation` in words, each with its range."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from fe_refuge.output.numbers import from_log, log_range, percentage
from fe_refuge.times.continuum_limit import MANY_INDIVIDUALS

type Keys = Mapping[str, Any]

NO_ERROR_STORED = "The stored time has no error estimate, so it is not shown. Solve it again."
# Below this logarithm, a probability reads better as a power of ten than as a percentage.
_LOG_TINY = math.log(1e-5)


def lacks_error(keys: Keys) -> bool:
    """Whether a time comes without its error, as in the folders of earlier versions."""
    return keys.get("log_mean_time") is not None and keys.get("log_mean_time_error") is None


def time_range(keys: Keys) -> str:
    """The mean time as far as it is known, or no text."""
    if keys.get("log_mean_time_error") is not None:
        return log_range(keys["log_mean_time"], keys["log_mean_time_error"])
    if powers := keys.get("log10_time_range"):
        return f"between 10^{powers[0]} and 10^{powers[1]}"
    return ""


def chance_range(logs: tuple[float, float, float]) -> str:
    """A probability as "value (low to high)", from the logarithms of low, value and high."""
    digits = 3 if logs[2] - logs[0] < 0.2 else 2
    low, value, high = (
        from_log(each, digits) if logs[1] < _LOG_TINY else percentage(math.exp(each), digits)
        for each in logs
    )
    return f"{value} ({low} to {high})"


def time_notes(keys: Keys) -> Iterator[str]:
    """Why a time or a probability is missing, and what the exponent means without them."""
    if lacks_error(keys):
        yield NO_ERROR_STORED
    if (individuals := keys.get("local_individuals")) is not None:
        yield (
            "The exponent is the limit of many individuals within a diffusion length, and here "
            f"there are {individuals:.3g}. {_verdict(keys, individuals)}"
        )
    yield from (keys[name] for name in ("no_prefactor", "no_probability") if keys.get(name))


def _verdict(keys: Keys, individuals: float) -> str:
    if keys.get("log10_time_range"):
        return (
            "The range of the time covers the noise of so many. The sites of a refuge.spacing "
            "change the exponent itself as well, which it does not cover."
        )
    if individuals < MANY_INDIVIDUALS:
        return (
            f"Below {MANY_INDIVIDUALS:g} it gives no power of ten: the time may be far shorter "
            "than it suggests."
        )
    return "It gives no power of ten, since what it leaves out may exceed a quarter of it."
