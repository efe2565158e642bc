"""The Hessian of the action, which is block tridiagonal in time.

Eliminating forward in time carries the covariance C from element to element: a Riccati
recursion. It also counts the Hessian's negative eigenvalues, and so tells a least action
from one that is merely stationary.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from fe_refuge.instanton.action import Pin
from fe_refuge.instanton.ends import Ends
from fe_refuge.instanton.path import Curve
from fe_refuge.instanton.subspace import Subspace
from fe_refuge.instanton.timegrid import TimeGrid
from fe_refuge.model.kinetics import Kinetics
from fe_refuge.support.arrays import Floats


@dataclass(frozen=True)
class Hessian:
    """In the variables q/`units`[0] and p/`units`[1], and divided by the product of the two."""

    grid: TimeGrid
    units: tuple[float, float]
    blocks: Floats
    """One for each element, with its q before its p."""
    covariance: Floats
    shear: Floats
    """T at each node, such that a step changes the density by about δq + T δp."""

    @classmethod
    def at(cls, subspace: Subspace, ends: Ends, pin: Pin, curve: Curve) -> "Hessian":
        count, nodes, rank = curve.q.shape
        element, ratio = curve.grid.element, curve.units[0] / curve.units[1]
        qq, qp, pp = (
            -curve.grid.weights[..., None, None] * each.reshape(count, nodes, rank, rank)
            for each in subspace.hessian(curve.q.reshape(-1, rank), curve.p.reshape(-1, rank))
        )
        half = nodes * rank
        blocks = np.zeros((count, 2 * half, 2 * half))
        blocks[:, half:, :half] = np.kron(element.upwind, np.eye(rank))
        for node in range(nodes):
            q, p = (slice(at, at + rank) for at in (node * rank, half + node * rank))
            blocks[:, q, q] = qq[:, node] * ratio
            blocks[:, p, q] += qp[:, node]
            blocks[:, p, p] = pp[:, node] / ratio
        outer = np.outer(element.right, element.right)
        blocks[-1, :half, :half] -= np.kron(outer, ends.curvature * ratio)
        blocks[pin.element, :half, :half] += np.outer(pin.vector, pin.vector) * ratio
        flat = (each.reshape(-1, rank) for each in (curve.q, curve.p))
        shear = subspace.projected(_shear, *flat)[0].reshape(qq.shape) / ratio
        return cls(curve.grid, curve.units, blocks, ends.covariance / ratio, shear)

    def factor(self, damping: float) -> "Factors":
        """Factor it, with a cost `damping` ∫ |δq + T δp|²/2 dt on moving the density."""
        element, rank = self.grid.element, len(self.covariance)
        half = self.grid.order * rank
        right = np.zeros((2 * half, rank), order="F")
        right[:half] = np.kron(element.right[:, None], np.eye(rank))
        outer = np.outer(element.left, element.left)[:, None, :, None]
        moves = np.concatenate([np.broadcast_to(np.eye(rank), self.shear.shape), self.shear], 3)
        costs = moves.swapaxes(2, 3) @ moves
        costs[..., rank:, rank:] -= SOFT * np.eye(rank)
        costs *= damping * self.grid.weights[..., None, None]
        places = np.arange(2 * half).reshape(2, -1, rank).swapaxes(0, 1).reshape(-1, 2 * rank)
        covariance, negative, pivots, responses = self.covariance, 0, [], []
        for block, cost in zip(self.blocks, costs, strict=True):
            matrix = np.array(block, order="F")
            matrix[half:, half:] -= (outer * covariance[:, None, :]).reshape(half, half)
            matrix[places[:, :, None], places[:, None, :]] += cost
            factors, swaps, _ = lapack.dsytrf(matrix, lower=1, lwork=64 * half, overwrite_a=1)
            negative += np.sum(swaps < 0) // 2 + np.sum(factors.diagonal()[swaps > 0] < 0)
            responses.append(lapack.dsytrs(factors, swaps, right, lower=1)[0])
            covariance = right.T @ responses[-1]
            pivots.append((factors, swaps))
        return Factors(self, pivots, responses, int(negative) - len(self.blocks) * half)

    def pull(self, step_q: Floats, step_p: Floats) -> tuple[Floats, Floats]:
        """The gradient of the cost of a step, for a damping of 1."""
        (q_unit, p_unit), weights = self.units, self.grid.weights[..., None]
        moved = weights * (step_q / q_unit + (self.shear @ step_p[..., None])[..., 0] / p_unit)
        return moved * p_unit, (
            (self.shear @ moved[..., None])[..., 0] - SOFT * weights * step_p / p_unit
        ) * q_unit


import os

SOFT = float(os.environ.get("SOFT", 1e-3))


def _shear(kinetics: Kinetics, density: Floats, momentum: Floats) -> list[Floats]:
    """δ(Q(1 + P)) is (1 + P) times δQ + δP Q/(1 + P)."""
    return [density / np.maximum(1 + momentum, 0.3) * bool(kinetics.model.jumps)]


@dataclass(frozen=True)
class Factors:
    hessian: Hessian
    pivots: list[tuple[Floats, Floats]]
    responses: list[Floats]
    index: int
    """The number of directions in which the action can still fall. Zero at a minimum."""

    def solve(self, by_q: Floats, by_p: Floats) -> tuple[Floats, Floats]:
        """The Newton step for this gradient."""
        element, (q_unit, p_unit) = self.hessian.grid.element, self.hessian.units
        steps = -np.stack([by_q / p_unit, by_p / q_unit], axis=1)
        for index, pivot in enumerate(self.pivots):
            if index:
                steps[index, 1] += np.outer(element.left, element.right @ steps[index - 1, 0])
            steps[index].flat = lapack.dsytrs(*pivot, steps[index].ravel(), lower=1)[0]
        for index in range(len(steps) - 2, -1, -1):
            pull = self.responses[index] @ (element.left @ steps[index + 1, 1])
            steps[index] += pull.reshape(steps[index].shape)
        return steps[:, 0] * q_unit, steps[:, 1] * p_unit
