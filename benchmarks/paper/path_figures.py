"""Figures 9 to 14 and 16: instantons, and the action against the size."""

from collections.abc import Sequence
from math import exp, pi
from typing import Any

import numpy as np
import theory
from drawing import BLUE, GREY, RATIO, RED, in_time, label, panels
from matplotlib.figure import Figure
from runs import STRONG, Setting, actions, along, critical, instanton, long_ring, ring, snapshots

CAPACITY = 500
RATIOS = (1.02, 1.05, 1.1, 1.2, 1.35, 1.55, 2, 2.5, 3)


def without_allee() -> Figure:
    figure, (top, bottom) = panels(2, 3)
    _profiles(top, "9", "transcritical", 2, (-5, -2, 0, 2, 15))
    _action(top[2], "10", "transcritical")
    _profiles(bottom, "11", "branching-annihilation", 1.55, (-7, -2, 0, 2, 43))
    _action(bottom[2], "12", "branching-annihilation")
    return figure


def strong_allee() -> Figure:
    figure, (left, middle, right) = panels(1, 3)
    _phi(left)
    result = instanton(ring("saddle-node"), 1.54)
    in_time(middle, *along(result, snapshots(result, (-12.5, -1.5, -0.5, 0.5, 1.5, 7.5))[0]))
    label(middle, "14. saddle-node, $L$ = 1.54 $L_c$", "$x$", "$Q$")
    _long_rings(right)
    return figure


def _profiles(row: Any, number: str, model: str, ratio: float, times: Sequence[float]) -> None:
    result = instanton(Setting(model), ratio)
    for axes, letter, name, values in zip(row, "ab", "QP", snapshots(result, times), strict=False):
        in_time(axes, *along(result, values))
        label(axes, f"{number}{letter}. {model}, $L$ = {ratio} $L_c$", "$x$", f"${name}$")


def _action(axes: Any, number: str, model: str) -> None:
    found, ratio = actions(Setting(model), RATIOS), np.linspace(1, RATIOS[-1], 200)
    inset = axes.inset_axes((0.68, 0.14, 0.3, 0.3), xlim=(1, 1.12), ylim=(0, 0.06))
    inset.tick_params(labelsize=7)
    for each in (axes, inset):
        each.plot(ratio, theory.onset(1) * (ratio - 1) ** 2, "--", color=GREY)
        each.plot(RATIOS, found, "o", color=BLUE)
    axes.plot(ratio, theory.ONE_SITE[model] * pi * ratio - theory.OFFSET[model], ":", color=RED)
    axes.set_ylim(0, 1.1 * found[-1])
    label(axes, f"{number}. {model}", RATIO, "action")


def _phi(axes: Any) -> None:
    ratio, ratios = np.linspace(0, 2.5, 126), (0.3, 0.6, 0.9, 1.04, 1.15, 1.3, 1.54, 2, 2.5)
    axes.axhline(24 / 5, linestyle=":", color=RED, label="24/5")
    axes.plot(ratio, [theory.phi(each) for each in ratio], color=GREY, label="elliptic functions")
    axes.plot(ratios, actions(ring("saddle-node"), ratios), "o", color=BLUE, label="computed")
    label(axes, "13. saddle-node, ring", RATIO, r"$\Phi$")


def _long_rings(axes: Any) -> None:
    setting, found = ring("allee", STRONG), long_ring(CAPACITY)
    assert found.log_rate_density and found.front_speed and found.optimal_size
    ratios, ratio = (0.1, 0.3, 0.6, 0.9, 1.2, 2), np.geomspace(2, 1e10, 200)
    length = ratio * critical(setting)
    time = theory.survival_time(length, exp(found.log_rate_density), found.front_speed)
    axes.loglog(ratio, time, color=GREY, label="erf formula")
    axes.loglog(
        ratios, np.exp(CAPACITY * actions(setting, ratios)), "o-", color=BLUE, label="$e^{KS}$"
    )
    axes.axvline(found.optimal_size / critical(setting), ls=":", color=RED, label="optimal size")
    label(axes, f"16. allee, γ = {STRONG}, $K$ = {CAPACITY}", RATIO, "$T$")
