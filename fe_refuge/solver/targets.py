"""The value of a scan's key at which its answer reaches a target."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise

from fe_refuge.case.case import Case
from fe_refuge.case.table import KeyedError, positive
from fe_refuge.result.scan import Row, Rows
from fe_refuge.support.errors import ConvergenceError, suggestion

TARGETS = {"action": "action", "exponent": "exponent", "mean_time": "log_mean_time"}
LIFETIME_TARGETS = {
    "mean_time": "log_mean_time",
    "extinction_probability": "log_extinction_probability",
}


def checked_target(
    case: Case,
    vary: Mapping[str, Sequence[float]],
    target: Mapping[str, float] | None,
    targets: Mapping[str, str],
) -> tuple[str, float] | None:
    """The key of a row that is aimed at, and its value."""
    if not target:
        return None
    (name, value), *others = target.items()
    if name not in targets:
        raise KeyedError(f"'{name}' cannot be a target. {suggestion(name, targets)}", "target")
    if others or len(vary) > 1:
        raise KeyedError("give one target, and vary one key.", "target")
    if name != "action" and case.model.capacity is None and "model.capacity" not in vary:
        raise KeyedError(f"this is missing, and the target '{name}' needs it.", "model.capacity")
    if name == "extinction_probability" and positive(value) >= 1:
        raise KeyedError("a probability is below 1: for 10%, give 0.1.", "target")
    if name == "extinction_probability" and "model.horizon" not in vary and not case.model.horizon:
        raise KeyedError(f"this is missing, and the target '{name}' needs it.", "model.horizon")
    return targets[name], (math.log if targets[name] != name else float)(positive(value))


def reaching(found: Rows, name: str, goal: float, row_at: Callable[[dict[str, float]], Row]) -> Row:
    """Brent's method, between the first two neighbouring rows that lie either side of the goal.

    Times are withheld where they are short, so a row without one counts as below the goal. The
    search may then end at the edge of such rows, which is no answer.
    """
    from scipy.optimize import brentq

    (key,), tolerance = found.keys, found.case["solver"]["tolerance"]
    known = {row[key]: row for row in found.rows if row["status"] != "error"}
    if found.lifetime:
        known = {value: row for value, row in known.items() if row[name] is not None}

    def miss(value: float) -> float:
        row = known[value] = known.get(value) or row_at({key: value})
        if row["status"] == "error":
            raise ConvergenceError(f"At {key} = {value:.6g}: {row['message']}")
        if found.lifetime and row[name] is None:
            raise ConvergenceError(f"At {key} = {value:.6g}: {row['warnings'][-1]}")
        if found.lifetime and abs(row[name] - goal) <= row[f"{name}_error"]:
            return 0.0  # a closer search would follow the noise
        if row["status"] == "no-population" or row[name] is None:
            return -max(abs(goal), 1.0)
        # A risk is met from above, and all else from below.
        return (row[name] - goal) * (-1 if name == "log_extinction_probability" else 1)

    def is_crossing(value: float) -> bool:
        near = {each for pair in pairwise(sorted(known)) if value in pair for each in pair}
        hit = abs(miss(value)) <= tolerance * max(abs(goal), 1.0)
        return hit or not any(_is_withheld(known[each], name) for each in near)

    for low, high in pairwise(sorted(known)):
        if miss(low) * miss(high) <= 0:
            if key.startswith("refuge.sites"):
                value = float(_least_whole(miss, int(low), int(high)))
            else:
                value = brentq(miss, low, high, xtol=1e-12 * (high - low), rtol=tolerance / 10)
            if is_crossing(value):
                return known[value]
    raise KeyedError(_why_unreached(key, name, list(known.values())), "target")


def _is_withheld(row: Row, name: str) -> bool:
    return row["status"] == "converged" and row[name] is None


def _why_unreached(key: str, name: str, rows: list[Row]) -> str:
    if withheld := [row for row in rows if _is_withheld(row, name)]:
        return (
            f"it is not reached at the values of {key} that have a time. At "
            f"{withheld[-1][key]:.6g}: {withheld[-1]['no_prefactor']} Or aim at the exponent."
        )
    return f"it is not reached between the values of {key} that were scanned. Widen the range."


def _least_whole(miss: Callable[[float], float], low: int, high: int) -> int:
    """The whole number next to the crossing, on the side that reaches the goal."""
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if miss(middle) * miss(low) > 0 else (low, middle)
    return high if miss(high) >= 0 else low
