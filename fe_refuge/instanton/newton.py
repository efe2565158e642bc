"""Newton in a growing subspace: the tuned path.

A few dozen fields carry the whole instanton, whatever the mesh. So the path is solved in
their span, and the mesh is needed only to find which fields are missing.
"""

import logging

import numpy as np

from fe_refuge.instanton.ansatz import first_guess
from fe_refuge.instanton.ends import Goal, close
from fe_refuge.instanton.enrichment import compress, shortfall
from fe_refuge.instanton.path import Instanton, Path
from fe_refuge.instanton.stationary import find_stationary
from fe_refuge.instanton.subspace import Subspace
from fe_refuge.instanton.window import refitted, window_error
from fe_refuge.steady.system import System
from fe_refuge.support.errors import ConvergenceError

_log = logging.getLogger(__name__)

_MAX_RANK = 120
_MAX_ELEMENTS = 300
_STEPS_A_ROUND = 15
# A path whose subspace lacks this much, round after round, has left what the fields can describe.
_ADRIFT = 0.04


def subspace_newton(
    system: System, goal: Goal, target: float, guess: Path | None, rounds: int = 40
) -> Instanton:
    """The instanton, with a relative error of about `target` in its action."""
    subspace = Subspace.spanning(system, *goal.fields)
    fixed = subspace.rank
    if guess is None:
        curve = first_guess(subspace, close(subspace, goal))
    else:
        subspace = subspace.extended(guess.basis)
        curve = guess.curve.rotated(subspace.coefficients(guess.basis))

    damping, lacking, adrift = 0.0, 1e-2, 0
    last: float | None = None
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
        missing = shortfall(subspace, curve, target / 3)
        lacking = missing.error
        error = found.error + lacking + curve.squared_jumps().sum() + window_error(found, ends)
        # Among several paths the action is flat, and a small residual can hide a long slide.
        if ends.several and last is not None:
            error += abs(found.action / last - 1) / 5
        last = found.action
        _log.info(
            "path of %d fields and %d time elements: action %.8g, error %.0e",
            *(subspace.rank, len(curve.q), found.action, error),
        )
        _log.debug(
            "of which iteration %.0e, rank %.0e and window %.0e, at the rates %s",
            *(found.error, lacking, window_error(found, ends), np.round(ends.rates, 3)),
        )
        adrift = adrift + 1 if lacking > _ADRIFT else 0
        if adrift > 4:
            break
        if error <= target:
            return Instanton(
                Path(subspace.basis, curve), found.action, float(error * found.action), "newton"
            )

        curve = refitted(found, close(subspace, goal, curve), target, lacking)
        turn = compress(subspace, curve, fixed, target / 300)
        subspace = subspace.rotated(turn).extended(missing.fields)
        curve = curve.rotated(np.pad(turn, ((0, 0), (0, subspace.rank - turn.shape[1]))))
        if subspace.rank > _MAX_RANK or len(curve.q) > _MAX_ELEMENTS:
            break
    raise ConvergenceError(
        f"Newton's method for the path stalled at a relative error of {error:.0e}."
    )
