"""Newton in a growing subspace: the tuned path.

A few dozen fields carry the whole instanton, whatever the mesh. So the path is solved in
their span, and the mesh is needed only to find which fields are missing.
"""

import logging

import numpy as np

from fe_refuge.instanton.ends import Goal, close
from fe_refuge.instanton.enrichment import compress, shortfall
from fe_refuge.instanton.path import Instanton, Path
from fe_refuge.instanton.stationary import find_stationary
from fe_refuge.instanton.subspace import Subspace
from fe_refuge.instanton.window import haste, lingering, logistic_guess, regridded, widened, window_error
from fe_refuge.steady.system import System
from fe_refuge.support.errors import ConvergenceError

_log = logging.getLogger(__name__)

_MAX_ROUNDS = 20
_MAX_RANK = 160
_MAX_ELEMENTS = 400
_STEPS_A_ROUND = 15


def subspace_newton(system: System, goal: Goal, target: float, guess: Path | None) -> Instanton:
    """The instanton, with a relative error of about `target` in its action."""
    subspace = Subspace.spanning(system, *goal.fields)
    fixed = subspace.rank
    if guess is None:
        curve = logistic_guess(close(subspace, goal))
    else:
        subspace = subspace.extended(guess.basis)
        curve = guess.curve.rotated(subspace.coefficients(guess.basis))

    damping, lacking, last = 0.0, 1e-2, np.inf
    for _ in range(_MAX_ROUNDS):
        ends = close(subspace, goal, curve)
        # While fields are missing, there is no use in solving much better than they allow.
        aim = max(target / 3, min(1e-3, lacking / 100))
        found = find_stationary(subspace, ends, curve, aim, damping, _STEPS_A_ROUND)
        curve, damping = found.curve, found.damping
        missing = shortfall(subspace, curve, target / 3)
        lacking = missing.error
        error = found.error + lacking + curve.squared_jumps().sum() + window_error(found, ends)
        _log.debug(
            "rank %d, %d time elements: action %.10g, error %.1e  [it %.1e rank %.1e time %.1e win %.1e]",
            *(subspace.rank, len(curve.q), found.action, error),
            found.error, lacking, curve.squared_jumps().sum(), window_error(found, ends),
        )
        ends = close(subspace, goal, curve)
        refitted = curve
        if ends.barrier is not None:
            folds = np.log(max(haste(found, ends), 1e-300) / max(target / 10, min(lacking, found.error, 0.1) / 30))
            if folds > 0.7 or folds < -4:
                refitted = lingering(curve, ends, np.clip(folds + 0.3, -3, 4))
        if refitted is curve:
            refitted = regridded(curve, ends, max(target / 3, min(lacking, 1) / 1000))
        refitted = widened(refitted, ends)
        if error <= target and found.action > 0:
            return Instanton(Path(subspace.basis, curve), found.action, error * found.action, "newton")

        turn = compress(subspace, curve, fixed, target / 300)
        subspace = subspace.rotated(turn).extended(missing.fields)
        padding = np.zeros((len(turn), subspace.rank - turn.shape[1]))
        curve = refitted.rotated(np.hstack([turn, padding]))
        if subspace.rank > _MAX_RANK or len(curve.q) > _MAX_ELEMENTS or found.action < 0:
            break
    raise ConvergenceError(
        f"Newton's method for the path stalled at a relative error of {error:.1g}."
    )
