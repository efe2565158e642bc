"""Scenario I from a harsher refuge, in which the path is simple, to the true one.

An extra loss of individuals at the rate κ adds −κ ∫ Q P dx to H. When κ takes most of the
growth, every model is near its threshold, where Newton's method never fails. κ is then
lowered step by step, each path starting the next.
"""

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fe_refuge.deterministic.fixed_points import established_state, extinction_state
from fe_refuge.deterministic.stability import ROUGHLY, leading_modes
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.instanton.ends import Goal, ToFixedPoint
from fe_refuge.instanton.newton.iteration import subspace_newton
from fe_refuge.instanton.path import Instanton, Path
from fe_refuge.support.errors import ConvergenceError
from fe_refuge.support.failures import numerical_failures

_log = logging.getLogger(__name__)

_FIRST_LOSS = 2 / 3  # of the growth rate of the empty state
_ON_THE_WAY = 1e-4  # the relative error of a path that only starts the next
_NEAR = 0.03  # with this share of the action left to gain, the last step is tried at once
# Of each loss to the one before: the first, the boldest, and one so timid that it ends the search.
_FIRST_RATIO, _LEAST_RATIO, _STALLED_RATIO = 0.5, 0.25, 0.97
# The step in ln(loss) is multiplied by these after a success, and after a failure.
_LONGER, _SHORTER = 1.3, 0.4
_MOST_STEPS, _ROUNDS = 60, 12


def continued(H: Hamiltonian, goal: Goal, target: float) -> Instanton:
    """The instanton of scenario I to a relative error `target`, with no need of a good guess."""
    loss = _FIRST_LOSS * float(leading_modes(H, H.constant(0.0), 1, ROUGHLY).rates[0])
    ratio, tried_last_step = _FIRST_RATIO, False
    last = _with_loss(H, goal, loss, _ON_THE_WAY, None)
    for _ in range(_MOST_STEPS):
        # dS/dκ = ∫∫ Q P dx dt, which tells what the remaining loss does to the action.
        curve = last.path.curve
        shift = -loss * float(np.einsum("ek,eki,eki", curve.grid.weights, curve.q, curve.p))
        _log.info("with an extra loss of %.2g: action %.6g", loss, last.action)
        if shift < target * last.action:  # at a corner of the path, the limit is all there is
            last = _with_loss(H, goal, loss, target, last.path)
            return replace(last, action=last.action + shift, error=last.error + shift)
        if shift < _NEAR * last.action and not tried_last_step:
            tried_last_step = True
            with suppress(ConvergenceError), numerical_failures():
                return subspace_newton(H, goal, target, last.path, _ROUNDS)
        try:
            with numerical_failures():
                last = _with_loss(H, goal, loss * ratio, _ON_THE_WAY, last.path)
            loss, ratio = loss * ratio, max(_LEAST_RATIO, ratio**_LONGER)
        except ConvergenceError:
            if (ratio := ratio**_SHORTER) > _STALLED_RATIO:
                break
    raise ConvergenceError("Newton's method for the path stalled, even from a harsher refuge.")


def _with_loss(
    H: Hamiltonian, goal: Goal, loss: float, target: float, guess: Path | None
) -> Instanton:
    harsher = H.with_loss(loss)
    goal = ToFixedPoint(established_state(harsher, goal.start), goal.end, extinction_state(harsher))
    return subspace_newton(harsher, goal, target, guess, _ROUNDS)
