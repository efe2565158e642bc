"""The speed of a flat front between two stable states."""

import math

from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from fe_refuge.model.kinetics import Kinetics
from fe_refuge.support.errors import ConvergenceError


def front_speed(
    kinetics: Kinetics, diffusion: float, low: float, middle: float, high: float
) -> float:
    """c in D q″ + c q′ + f(q) = 0, positive if `low` invades `high`.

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
        first = 1e-7 * (math.sqrt(speed**2 + 4 * decay) - side * speed) / 2
        # In u = s²/2, which stays regular where the slope vanishes.
        shot = solve_ivp(
            lambda share, u: [-speed * math.sqrt(2 * max(u[0], 0)) - growth(share)],
            (end + side * 1e-7, (middle - low) / span),
            [first**2 / 2],
            method="LSODA",
            rtol=1e-10,
            atol=1e-20,
        )
        if not shot.success:
            raise ConvergenceError(f"The front's profile was not found: {shot.message}")
        return float(shot.y[0, -1])

    speed = brentq(lambda c: slope_from(0, c) - slope_from(1, c), -4, 4, xtol=1e-12)
    return float(speed * math.sqrt(diffusion * rate))
