"""What the sampler is asked, and what it answers."""

from dataclasses import dataclass, field

import numpy as np

from fe_refuge.support.arrays import Floats
from fe_refuge.support.time_limit import Grade, note_estimate

_POINTS = 101
_MEAN_TIMES = 3
"""The length of a survival curve without a horizon. An exponential one falls to 5%."""


@dataclass(frozen=True, eq=False)
class Question:
    start: Floats
    """The mean number of individuals on each site."""
    established: bool
    """Whether that is the established state."""
    horizon: float | None
    precision: float
    """The error wanted in ln T, and in the logarithm of the chance of extinction."""
    seed: int
    budget: int


@dataclass(frozen=True)
class Logarithm:
    """The logarithm of an estimate."""

    value: float
    error: float
    """One standard error."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value is None if the budget did not suffice for it."""

    mean_time: Logarithm | None
    probability: Logarithm | None
    events: int
    times: Floats = field(default_factory=lambda: np.zeros(0))
    survival: Floats = field(default_factory=lambda: np.zeros(0))

    def note(self) -> None:
        """Offer it as the best so far."""
        named = {"ln T": self.mean_time, "ln(probability)": self.probability}
        if known := [f"{name} = {v.value:.4g} ± {v.error:.2g}" for name, v in named.items() if v]:
            note_estimate(Grade.WHOLE, " and ".join(known))


def curve_times(horizon: float | None, mean_time: Logarithm | None) -> Floats:
    """Even times from 0, or none if a float cannot hold them."""
    if horizon is not None:
        return np.linspace(0, horizon, _POINTS)
    if mean_time is None or mean_time.value > np.log(np.finfo(float).max / _MEAN_TIMES):
        return np.zeros(0)
    return np.linspace(0, _MEAN_TIMES * np.exp(mean_time.value), _POINTS)
