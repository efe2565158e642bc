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
from fe_refuge.deterministic.stability import leading_modes
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.instanton.ends import Goal
from fe_refuge.instanton.newton.iteration import subspace_newton
from fe_refuge.instanton.path import Instanton, Path
from fe_refuge.model.onsite import extinction_momentum
from fe_refuge.support.errors import ConvergenceError

_log = logging.getLogger(__name__)

_ON_THE_WAY = 1e-4
_NEAR = 0.03


def continued(H: Hamiltonian, goal: Goal, target: float) -> Instanton:
    growth = float(leading_modes(H, H.constant(0.0), 1, tolerance=1e-4).rates[0])
    loss, ratio, tried_last_step = growth * 2 / 3, 0.5, False
    last = _with_loss(H, goal, loss, _ON_THE_WAY, None)
    for _ in range(60):
        # dS/dκ = ∫∫ Q P dx dt, which tells what the remaining loss does to the action.
        curve = last.path.curve
        shift = -loss * float(np.einsum("ek,eki,eki", curve.grid.weights, curve.q, curve.p))
        _log.info("with an extra loss of %.2g: action %.6g", loss, last.action)
        if shift < target * last.action:  # at a corner of the path, the limit is all there is
            last = _with_loss(H, goal, loss, target, last.path)
            return replace(last, action=last.action + shift, error=last.error + shift)
        if shift < _NEAR * last.action and not tried_last_step:
            tried_last_step = True
            with suppress(ConvergenceError):
                return subspace_newton(H, goal, target, last.path, rounds=12)
        try:
            last, loss = (
                _with_loss(H, goal, loss * ratio, _ON_THE_WAY, last.path),
                loss * ratio,
            )
            ratio = max(0.25, ratio**1.3)
        except ConvergenceError:
            ratio = ratio**0.4
            if ratio > 0.97:
                break
    raise ConvergenceError("Newton's method for the path stalled, even from a harsher refuge.")


def _with_loss(
    H: Hamiltonian, goal: Goal, loss: float, target: float, guess: Path | None
) -> Instanton:
    harsher = H.with_loss(loss)
    momentum = extinction_state(harsher, extinction_momentum(H.onsite.sites))
    goal = Goal(established_state(harsher, goal.start), 0 * momentum, momentum)
    return subspace_newton(harsher, goal, target, guess, rounds=12)
