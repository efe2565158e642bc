"""Newton in a growing subspace: the tuned path.

A few dozen fields carry the whole instanton, whatever the mesh. So the path is solved in
their span, and the mesh is needed only to find which fields are missing.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.hamiltonian.subspace import Subspace
from fe_refuge.instanton.ends import Ends, Goal, close
from fe_refuge.instanton.newton.ansatz import first_guess
from fe_refuge.instanton.newton.enrichment import compress, shortfall
from fe_refuge.instanton.newton.stationary import Stationary, find_stationary
from fe_refuge.instanton.newton.window import haste, refitted, window_error
from fe_refuge.instanton.path import Curve, Instanton, Path
from fe_refuge.support.errors import ConvergenceError

_log = logging.getLogger(__name__)

_MAX_RANK = 120
_MAX_ELEMENTS = 300
_STEPS_A_ROUND = 15
# A path whose subspace lacks this much, round after round, has left what the fields can describe.
_ADRIFT = 0.04
# From this rank on, rounds are costly: a larger error will do, and a stuck one ends the search.
_COSTLY_RANK, _LENIENCE, _PATIENCE = 40, 8.0, 15


class Outgrown(ConvergenceError):
    """The path needs more fields than the subspace can find or hold."""


@dataclass(frozen=True)
class _Round:
    """Relative errors: the whole, and the shares of missing fields and of haste on a barrier."""

    action: float
    error: float
    lacking: float
    haste: float


def subspace_newton(
    H: Hamiltonian,
    goal: Goal,
    target: float,
    guess: Path | None,
    rounds: int = 40,
    note: Callable[[Path], None] = lambda _: None,
) -> Instanton:
    """The instanton, with a relative error of about `target`. `note` gets each round's path."""
    subspace = Subspace.spanning(H, *goal.fields)
    fixed = subspace.rank
    if guess is None:
        curve = first_guess(subspace, close(subspace, goal))
    else:
        subspace = subspace.extended(guess.basis)
        curve = guess.curve.rotated(subspace.coefficients(guess.basis))
    damping, lacking = 0.0, 1e-2
    history: list[_Round] = []
    for _ in range(rounds):
        # While fields are missing, there is no use in solving much better than they allow.
        aim = max(target / 3, min(1e-3, lacking / 100))
        ends = close(subspace, goal, curve)
        # A long descent in too poor a subspace finds short cuts that the refuge does not have.
        steps = 4 if ends.several and _ADRIFT / 4 < lacking < 1 else _STEPS_A_ROUND
        found = find_stationary(subspace, ends, curve, aim, damping, steps)
        curve, damping = found.curve, found.damping
        # With a unique path, a good start needs few steps. More would only wander off.
        if not found.action > 0 or (not ends.several and not found.error < 0.01):
            raise ConvergenceError("Newton's method for the path diverged.")
        note(path := Path(subspace.basis, curve))
        missing = shortfall(subspace, curve, target / 3)
        history.append(now := _judged(found, ends, missing.error, history))
        if now.error <= target * (_LENIENCE if subspace.rank >= _COSTLY_RANK else 1):
            _check_collapses(curve, ends)
            return Instanton(path, found.action, float(now.error * found.action), "newton")
        _check_progress(history, curve)
        lacking = missing.error
        curve = refitted(found, close(subspace, goal, curve), target, lacking)
        turn = compress(subspace, curve, fixed, target / 300)
        subspace = subspace.rotated(turn).extended(missing.fields)
        curve = curve.rotated(np.pad(turn, ((0, 0), (0, subspace.rank - turn.shape[1]))))
    raise ConvergenceError(
        f"Newton's method for the path stalled at a relative error of {now.error:.0e}."
    )


def _judged(found: Stationary, ends: Ends, lacking: float, history: list[_Round]) -> _Round:
    elements, _, rank = found.curve.q.shape
    window = window_error(found, ends)
    error = found.error + lacking + found.curve.squared_jumps().sum() + window
    # Among several paths the action is flat, and a small residual can hide a long slide.
    if ends.several and history:
        error += abs(found.action / history[-1].action - 1) / 5
    _log.info(
        "path of %d fields and %d time elements: action %.8g, error %.0e",
        *(rank, elements, found.action, error),
    )
    _log.debug(
        "of which iteration %.0e, rank %.0e and window %.0e, at the rates %s",
        *(found.error, lacking, window, np.round(ends.rates, 3)),
    )
    return _Round(found.action, float(error), lacking, haste(found, ends))


def _check_progress(history: list[_Round], curve: Curve) -> None:
    """Give up as soon as more rounds are hopeless."""
    elements, _, rank = curve.q.shape
    recent, errors = history[-5:], [each.error for each in history]
    hurried = len(recent) == 5 and all(each.haste > each.error / 3 for each in recent)
    if hurried and recent[-1].haste > 0.7 * recent[0].haste:
        raise ConvergenceError("However long the path waits, it does not get over the barrier.")
    adrift = len(recent) == 5 and all(each.lacking > _ADRIFT for each in recent)
    stuck = rank >= _COSTLY_RANK and np.argmin(errors) < len(errors) - _PATIENCE
    if adrift or stuck or rank > _MAX_RANK or elements > _MAX_ELEMENTS:
        raise Outgrown(f"The path outgrew its fields at a relative error of {errors[-1]:.0e}.")


def _check_collapses(curve: Curve, ends: Ends) -> None:
    """A finishing line can be reached short of the barrier, as by many small patches that live."""
    if ends.barrier is None:
        return
    falls = curve.grid.derivative(curve.q)[-1, -1] @ (ends.start - ends.end) < 0
    if not falls or np.linalg.norm(curve.p[-1, -1]) > 0.05 * curve.units[1]:
        raise ConvergenceError("The path ends before the population collapses by itself.")
