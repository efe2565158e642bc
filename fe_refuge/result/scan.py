"""`solve` or `lifetime` over one or two keys, and the value of a key that reaches a target."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any

from fe_refuge.case.case import Case
from fe_refuge.case.table import KeyedError, finite, positive
from fe_refuge.model.choice import chosen_model, chosen_parameters
from fe_refuge.result.answer import Answer
from fe_refuge.result.lifetime import lifetime
from fe_refuge.result.simulation import check_effort
from fe_refuge.result.solution import CONVERGED, solve
from fe_refuge.solver.fingerprint import fingerprint
from fe_refuge.solver.neighbours import Neighbours
from fe_refuge.solver.remarks import IGNORED_START
from fe_refuge.support.errors import ConvergenceError, InputError, suggestion
from fe_refuge.support.parallel import Comm, on_root

_log = logging.getLogger(__name__)

type Row = dict[str, Any]

MAX_POINTS = 100_000
TARGETS = {"action": "action", "exponent": "exponent", "mean_time": "log_mean_time"}
LIFETIME_TARGETS = {
    "mean_time": "log_mean_time",
    "extinction_probability": "log_extinction_probability",
}


@dataclass(frozen=True)
class Effort:
    """The arguments of `lifetime`."""

    precision: float
    seed: int
    budget: float


@dataclass(frozen=True, kw_only=True)
class Rows(Answer):
    command = "scan"

    keys: tuple[str, ...]
    rows: tuple[Row, ...]
    """Each has the keys' values, and what the command returns or else an error's `message`."""
    target: Row | None = None
    """Such a row, at the value of the key that reaches the target."""
    lifetime: Effort | None = None
    """If the rows come from `lifetime` rather than `solve`."""
    fingerprint: str
    """Of the case and its files, so that rows of different cases are never mixed."""


def scan(
    case: Case,
    vary: Mapping[str, Sequence[float]],
    target: Mapping[str, float] | None,
    comm: Comm,
    earlier: Rows | None,
    keep: Callable[[Rows], None],
    effort: Effort | None = None,
) -> Rows:
    """Rows of `earlier` are not solved again. `keep` is given the scan after each new row."""
    points = _points(case, vary)
    wanted = _checked_target(case, vary, target, LIFETIME_TARGETS if effort else TARGETS)
    if effort is not None:
        check_effort(effort.precision, effort.seed, effort.budget, 2)
    so_far = Rows(
        keys=tuple(vary),
        rows=(),
        lifetime=effort,
        fingerprint=on_root(comm, lambda: fingerprint(case, list(vary))),
        warnings=(),
        case=case.as_json(),
        comm=comm,
    )
    done = _resumed(earlier, so_far, points)
    neighbours = Neighbours()

    def row_at(point: dict[str, float]) -> Row:
        try:
            if effort is None:
                return point | solve(case.changed(point), comm, neighbours=neighbours).as_json()
            found = lifetime(case.changed(point), **vars(effort), comm=comm)
            return point | {"status": CONVERGED} | found.as_json()
        except (InputError, ConvergenceError) as error:
            return point | {"status": "error", "message": str(error)}

    def ordered() -> tuple[Row, ...]:
        return tuple(
            done[key] for key in (tuple(point.values()) for point in points) if key in done
        )

    for number, point in enumerate(points):
        if tuple(point.values()) not in done:
            _log.info("point %d of %d", number + 1, len(points))
            done[tuple(point.values())] = row_at(point)
            keep(replace(so_far, rows=ordered()))
    failed = sum(row["status"] == "error" for row in done.values())
    whole = replace(
        so_far,
        rows=ordered(),
        warnings=(f"{failed} of {len(points)} points failed.",) * bool(failed)
        + (IGNORED_START,) * (case.initial is not None and effort is None),
    )
    if wanted is not None:
        whole = replace(whole, target=_reaching(whole, *wanted, row_at))
    keep(whole)
    return whole


def _points(case: Case, vary: Mapping[str, Sequence[float]]) -> list[dict[str, float]]:
    if not 1 <= len(vary) <= 2 or not 0 < math.prod(map(len, vary.values())) <= MAX_POINTS:
        raise InputError(f"A scan varies one key or two, over 1 to {MAX_POINTS:,} points.")
    axes = [dict.fromkeys(map(finite, values)) for values in vary.values()]
    points = [dict(zip(vary, values, strict=True)) for values in product(*axes)]
    for index, point in enumerate(points):  # a misspelt key is no row's fault
        try:
            changed = case.changed(point)
            chosen_parameters(changed.model, chosen_model(changed.model))
        except InputError:
            if index == len(points) - 1:
                raise
        else:
            break
    return points


def _resumed(
    earlier: Rows | None, new: Rows, points: list[dict[str, float]]
) -> dict[tuple[float, ...], Row]:
    if earlier is None:
        return {}
    done = {tuple(row[key] for key in earlier.keys): row for row in earlier.rows}
    same = (earlier.fingerprint, earlier.lifetime) == (new.fingerprint, new.lifetime)
    if not (same and done.keys() <= {tuple(point.values()) for point in points}):
        raise InputError(
            "The output folder holds a scan of another case, or with other values or options, "
            "whose rows would be mixed up or lost. Choose another folder, or remove that one."
        )
    # Earlier versions stored times with no error, of which some would now be withheld.
    return {
        key: row
        for key, row in done.items()
        if row.get("log_mean_time") is None or row.get("log_mean_time_error") is not None
    }


def _checked_target(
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


def _reaching(
    found: Rows, name: str, goal: float, row_at: Callable[[dict[str, float]], Row]
) -> Row:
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
