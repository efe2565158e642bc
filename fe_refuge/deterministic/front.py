"""The speed of a flat front between two stable states."""

import math

from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from fe_refuge.model.kinetics import Kinetics
from fe_refuge.support.errors import ConvergenceError

_OFFSET = 1e-7  # of the span: a shot starts on the linear solution, so far from its fixed point
_FASTEST = 4.0  # brackets c, in units of √(D rate): twice the speed of a pulled front


def front_speed(
    kinetics: Kinetics, diffusion: float, low: float, middle: float, high: float
) -> float:
    """c in D q″ + c q′ + f(q) = 0, positive if `low` invades `high`. For `allee`, Eq. (12).

    The slope s(q) = q′ obeys D s ds/dq = −c s − f, where c has the sign of the high state's
    retreat. It is shot from both states to the unstable one in the `middle`, where it must match.
    """
    span = high - low
    rate = max(abs(float(kinetics("QP", each, 0.0)[0])) for each in (low, middle, high))

    def growth(share: float) -> float:
        return float(kinetics.growth(low + span * share)) / (rate * span)

    def slope_from(end: float, speed: float) -> float:
        side = 1 - 2 * end
        decay = -float(kinetics("QP", low + span * end, 0.0)[0]) / rate
        first = _OFFSET * (math.sqrt(speed**2 + 4 * decay) - side * speed) / 2
        # In u = s²/2, which stays regular where the slope vanishes.
        shot = solve_ivp(
            lambda share, u: [-speed * math.sqrt(2 * max(u[0], 0)) - growth(share)],
            (end + side * _OFFSET, (middle - low) / span),
            [first**2 / 2],
            method="LSODA",
            rtol=1e-10,
            atol=1e-20,
        )
        if not shot.success:
            raise ConvergenceError(f"The front's profile was not found: {shot.message}")
        return float(shot.y[0, -1])

    speed = brentq(lambda c: slope_from(0, c) - slope_from(1, c), -_FASTEST, _FASTEST, xtol=1e-12)
    return float(speed * math.sqrt(diffusion * rate))
