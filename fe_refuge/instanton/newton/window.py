"""How long a path's window must be, and how it is cut into elements."""

import numpy as np

from fe_refuge.instanton.ends import CLOSENESS, Ends
from fe_refuge.instanton.newton.stationary import Stationary
from fe_refuge.instanton.path import Curve
from fe_refuge.instanton.timegrid import TimeGrid, graded
from fe_refuge.support.arrays import Floats


def outside(found: Stationary, ends: Ends) -> Floats:
    """The share of the action that lies before and after the window: δq δp at either end.

    The end conditions account for most of it. How well they do shows in H, which is zero
    on the true manifolds.
    """
    curve = found.curve
    q, p = curve.at(curve.grid.edges[[0, -1]])
    q_miss = np.linalg.norm(q - [ends.start, ends.end], axis=1) / curve.units[0]
    p_miss = np.linalg.norm(p - [0 * p[0], ends.momentum], axis=1) / curve.units[1]
    shares = np.maximum(q_miss, [p_miss[0], 0]) * np.maximum(q_miss, p_miss)
    shares += 10 * np.abs(found.energy[[0, -1], [0, -1]] / ends.rates / found.action)
    return shares if ends.barrier is None else shares * [1, 0]


def window_error(found: Stationary, ends: Ends) -> float:
    """The relative error of the action from the finite window."""
    return float(outside(found, ends).sum()) / 10 + haste(found, ends)


def haste(found: Stationary, ends: Ends) -> float:
    """The relative cost of crossing the barrier in a finite time.

    dS/dT = −H, and H falls as exp(−λT), with λ the barrier's unstable rate.
    """
    if ends.barrier is None:
        return 0.0
    return float(np.abs(found.energy[-1]).max() / (ends.rates[1] * abs(found.action)))


def lingering(curve: Curve, ends: Ends, folds: float) -> Curve:
    """The curve with a stay on the barrier that is longer by `folds`/λ, or shorter if negative."""
    old, rate, moment = curve.grid, ends.rates[1], ends.barrier or 0.0
    # The part that is stretched is a few unstable times around the slowest moment.
    low, high = max(moment - 2 / rate, old.edges[1]), min(moment + 2 / rate, old.edges[-2])
    extra = np.clip(folds / rate, -0.6 * (high - low), np.ptp(old.edges) / 2)
    before = np.array([old.edges[0], low, high, old.edges[-1]])
    after = before + np.array([0, 0, extra, extra])
    edges = np.interp(old.edges, before, after)
    grid = TimeGrid(graded(edges, old.steps), old.order)
    times = np.interp(grid.times, after, before)
    q, p = curve.at(times)
    return Curve(grid, q, p * np.exp(-rate * (grid.times - times))[..., None])


def widened(curve: Curve, ends: Ends, excess: Floats) -> Curve:
    """The curve on a window long enough to cut what lies outside by the factors `excess`."""
    missing = np.minimum(np.log(np.maximum(excess, 1e-300)) / 2, 5)
    if missing.max() < 0.7:
        return curve
    old = curve.grid
    edges, wanted = old.edges, old.steps
    if missing[0] > 0:
        edges = np.append(edges[0] - missing[0] / ends.rates[0], edges)
        wanted = np.append(3 / ends.rates[0], wanted)
    if missing[1] > 0:
        edges = np.append(edges, edges[-1] + missing[1] / ends.rates[1])
        wanted = np.append(wanted, 3 / ends.rates[1])
    grid = TimeGrid(graded(edges, wanted), old.order)
    q, p = curve.at(grid.times)
    early = np.exp(ends.rates[0] * np.minimum(grid.times - old.edges[0], 0))[..., None]
    late = np.exp(ends.rates[1] * np.minimum(old.edges[-1] - grid.times, 0))[..., None]
    q, p = ends.start + early * (q - ends.start), early * p
    return Curve(grid, ends.end + late * (q - ends.end), ends.momentum + late * (p - ends.momentum))


def regridded(curve: Curve, ends: Ends, target: float) -> Curve:
    """The curve on a grid whose error is about `target`, or itself if its own is fit."""
    errors = curve.squared_jumps()
    longest = np.full(len(errors), 4 / min(ends.rates))
    if ends.barrier is not None:  # a longer step would damp the barrier's unstable mode
        longest[curve.stakes.min(axis=1).cumsum() > 0] = 4 / ends.rates[0] + 4 / ends.rates[1]
        longest[curve.grid.edges[1:] > ends.barrier - 4 / ends.rates[1]] = 2.5 / ends.rates[1]
    grid = curve.grid.equidistributed(errors, target / 3, longest)
    if errors.sum() <= target and len(grid.steps) > 0.7 * len(errors):
        return curve
    return curve.on(grid)


def refitted(found: Stationary, ends: Ends, target: float, lacking: float) -> Curve:
    """The curve on a window and a grid that suit `target`, or the error `lacking` for now."""
    curve, folds = found.curve, 0.0
    excess = outside(found, ends) / min(10 * CLOSENESS**2, target / 2)
    # Until the iteration has settled, H says nothing about haste.
    if ends.barrier is not None and found.error < max(haste(found, ends), 1e-3):
        wanted = max(target / 10, min(lacking, found.error, 0.1) / 30)
        folds = np.log(max(haste(found, ends), 1e-300) / wanted)
    if -4 < folds < 0.7:
        return widened(
            regridded(curve, ends, max(target / 3, min(lacking, 1) / 1000)), ends, excess
        )
    return widened(lingering(curve, ends, np.clip(folds + 0.3, -3, 4)), ends, excess)
