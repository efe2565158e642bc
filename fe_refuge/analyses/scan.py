"""`solve` or `lifetime` over one or two keys, and the value of a key that reaches a target."""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from os import PathLike
from pathlib import Path

from fe_refuge.analyses._running import running
from fe_refuge.analyses.lifetime import lifetime_of
from fe_refuge.analyses.solve import solve_case
from fe_refuge.case.case import Case
from fe_refuge.case.table import finite
from fe_refuge.model.choice import chosen_model, chosen_parameters
from fe_refuge.output import folder
from fe_refuge.output.results import Scan, load
from fe_refuge.result.scan import Effort, Row
from fe_refuge.result.solution import CONVERGED
from fe_refuge.solver.fingerprint import fingerprint
from fe_refuge.solver.starts import WarmStart
from fe_refuge.solver.targets import LIFETIME_TARGETS, TARGETS, checked_target, reaching
from fe_refuge.solver.warnings import IGNORED_START
from fe_refuge.support.errors import ConvergenceError, InputError
from fe_refuge.support.failures import numerical_failures
from fe_refuge.support.parallel import Comm, on_root
from fe_refuge.support.time_limit import (
    Grade,
    check_time,
    note_estimate,
    note_progress,
    note_resumable,
)
from fe_refuge.times.sampling import DEFAULT_BUDGET, DEFAULT_PRECISION, check_effort

_log = logging.getLogger(__name__)

type Values = tuple[float, ...]

_MOST_POINTS = 100_000  # more are taken for a mistake


def scan(
    case: Case,
    vary: Mapping[str, Sequence[float]],
    comm: Comm | None = None,
    *,
    target: Mapping[str, float] | None = None,
    out: str | PathLike[str] | None = None,
    lifetime: bool = False,
    precision: float = DEFAULT_PRECISION,
    seed: int = 0,
    budget: float = DEFAULT_BUDGET,
) -> Scan:
    """`solve` at each value of one dotted key, or on the grid of two. Or else `lifetime`, which
    takes the last three arguments.

    A `target`, such as `{"exponent": 20}`, asks which value reaches it. With `out`, each row is
    stored as it finishes, and the same call resumes.
    """
    with running(case, comm) as ranks:
        earlier = None if out is None else _stored(Path(out), ranks)
        points = _points(case, vary)
        wanted = checked_target(case, vary, target, LIFETIME_TARGETS if lifetime else TARGETS)
        if effort := Effort(precision, seed, budget) if lifetime else None:
            check_effort(effort)
        found = Scan(
            keys=tuple(vary),
            rows=(),
            lifetime=effort,
            fingerprint=on_root(ranks, lambda: fingerprint(case, list(vary))),
            warnings=(),
            case=case.as_json(),
            comm=ranks,
        )
        if earlier is not None and earlier.fingerprint != found.fingerprint:
            former = on_root(ranks, lambda: fingerprint(case, list(vary), namesakes=True))
            if earlier.fingerprint == former:
                earlier = replace(earlier, fingerprint=found.fingerprint)
        done = {} if earlier is None else _resumed(earlier, found, points)
        row_at = partial(_row, case, effort, ranks, WarmStart())

        def with_rows() -> Scan:
            return replace(found, rows=tuple(done[each] for each in points if each in done))

        if out is not None:
            note_resumable(resumed=earlier is not None)
        if out is not None and earlier is None and case.solver.time_limit:
            found.save(out)  # so that the next run knows of this one, even if it ends no row
        note_estimate(Grade.SCAN, _so_far(done, points, vary))
        for number, values in enumerate(points):
            if values not in done:
                check_time(ranks)
                _log.info("point %d of %d", number + 1, len(points))
                done[values] = row_at(dict(zip(vary, values, strict=True)))
                note_estimate(Grade.SCAN, _so_far(done, points, vary))
                if out is not None:
                    with_rows().save(out)
                    note_progress()
        failed = sum(row["status"] == "error" for row in done.values())
        warnings = [f"{failed} of {len(points)} points failed."] * bool(failed)
        warnings += [IGNORED_START] * (case.initial is not None and not lifetime)
        reached = wanted and reaching(with_rows(), *wanted, row_at)
        whole = replace(with_rows(), warnings=tuple(warnings), target=reached)
        if out is not None:
            whole.save(out)
        return whole


def _row(case: Case, effort: Effort | None, comm: Comm, warm: WarmStart, point: Row) -> Row:
    try:
        with numerical_failures():
            if effort is None:
                return point | solve_case(case.changed(point), comm, warm=warm).as_json()
            found = lifetime_of(case.changed(point), effort, comm)
            return point | {"status": CONVERGED} | found.as_json()
    except (InputError, ConvergenceError) as error:
        return point | {"status": "error", "message": str(error)}


def _so_far(done: dict[Values, Row], points: list[Values], keys: Iterable[str]) -> str | None:
    if not done:
        return None
    last = next(reversed(done.values()))
    shown = (key for key in (*keys, "action", "log_mean_time") if last.get(key) is not None)
    values = ", ".join(f"{key} = {last[key]:.6g}" for key in shown)
    return f"{len(done)} of {len(points)} points, the last with {values}"


def _stored(out: Path, comm: Comm) -> Scan | None:
    on_root(comm, lambda: folder.check_folder(out, "scan"))
    return load(out, comm) if on_root(comm, (out / folder.RECORD).exists) else None


def _points(case: Case, vary: Mapping[str, Sequence[float]]) -> list[Values]:
    if not 1 <= len(vary) <= 2 or not 0 < math.prod(map(len, vary.values())) <= _MOST_POINTS:
        raise InputError(f"A scan varies one key or two, over 1 to {_MOST_POINTS:,} points.")
    points = list(product(*(dict.fromkeys(map(finite, values)) for values in vary.values())))
    for index, values in enumerate(points):  # a misspelt key is no row's fault
        try:
            changed = case.changed(dict(zip(vary, values, strict=True)))
            chosen_parameters(changed.model, chosen_model(changed.model))
        except InputError:
            if index == len(points) - 1:
                raise
        else:
            break
    return points


def _resumed(earlier: Scan, new: Scan, points: list[Values]) -> dict[Values, Row]:
    done = {tuple(row[key] for key in earlier.keys): row for row in earlier.rows}
    same = (earlier.fingerprint, earlier.lifetime) == (new.fingerprint, new.lifetime)
    if not (same and done.keys() <= set(points)):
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
