"""Between which two on-site states the population switches."""

import math
from dataclasses import dataclass

import numpy as np

from fe_refuge.case.settings import Transition
from fe_refuge.case.table import KeyedError
from fe_refuge.model.onsite import OnSite

_NEAR_A_STATE = 0.05  # of the range of densities: a user gives a state to a digit or two


@dataclass(frozen=True)
class Switch:
    """From the density `high` down to `low`, or the other way if `upward`."""

    high: float
    low: float | None
    """None if the density falls without end, as in `saddle-node`."""
    upward: bool = False

    def barriers(self, onsite: OnSite) -> list[float]:
        """The unstable densities on the way, in the order in which it meets them."""
        low = -math.inf if self.low is None else self.low
        between = [each for each in onsite.unstable if low < each < self.high]
        return between if self.upward else between[::-1]

    def gain(self, onsite: OnSite) -> np.ndarray:
        """V(to) − V(from) at each site. Where it is positive, a front completes the switch."""
        if self.low is None:
            return np.array([math.inf])
        rise = onsite.potential(np.linspace(self.low, self.high, 201))[:, -1]
        return rise if self.upward else -rise


def switch_of(transition: Transition | None, onsite: OnSite) -> Switch | None:
    """By default, from the highest stable state to the lowest. None if no site holds one."""
    if transition is None and onsite.top is None:
        return None
    start = _stable_state(transition and transition.start, "from", onsite)
    start = onsite.top if start is None else start
    end = _stable_state(transition and transition.end, "to", onsite)
    if start is None:
        return None
    if end is None and onsite.has_empty:
        end = 0.0
    elif end is None and min(onsite.stable) < min(onsite.unstable, default=math.inf):
        end = min(onsite.stable)
    if start == end and transition is None:
        raise KeyedError(
            f"an empty site does not stay empty, and there is no second stable state to switch to "
            f"({onsite}). Remove the births at q = 0, so that the population can die out.",
            "model",
        )
    if start == end or (start == 0 and onsite.has_empty):
        raise KeyedError(
            f"'from' and 'to' must be two different states, and an empty refuge stays empty "
            f"({onsite}). Choose others.",
            "transition",
        )
    return Switch(start, end) if end is None or end < start else Switch(end, start, upward=True)


def _stable_state(density: object, key: str, onsite: OnSite) -> float | None:
    if not isinstance(density, float):
        return None
    nearest = min(
        (*onsite.stable, *onsite.unstable), key=lambda s: abs(s - density), default=math.inf
    )
    if nearest not in onsite.stable or abs(nearest - density) > _NEAR_A_STATE * onsite.span:
        raise KeyedError(
            f"{density:g} is not a stable density ({onsite}). Give a stable one, or remove the "
            "key.",
            f"transition.{key}",
        )
    return nearest
