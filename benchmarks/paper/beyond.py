"""The paper's quantities in 2D and 3D, and for a weak Allee effect."""

from typing import Any

import numpy as np
import theory
from drawing import BLUE, GREEN, GREY, RATIO, RED, in_time, label, panels
from matplotlib.figure import Figure
from path_figures import RATIOS
from runs import WEAK, Floats, Setting, actions, along, critical, instanton, ring, snapshots, solved

# A reflecting cube holds 1/2^d of a nucleus in a corner, which is cheaper to compute than all.
CORNER = 9.0

_COLOURS = {1: BLUE, 2: RED, 3: GREEN}
_RATIOS = {1: RATIOS, 2: (1.1, 1.35, 1.7, 2, 2.5, 3), 3: (1.2, 1.6, 2)}


def corner(dimension: int) -> Any:
    return solved(Setting("saddle-node", dimension, "reflecting"), CORNER)


def dimensions() -> Figure:
    figure, (top, bottom) = panels(2, 3)
    _actions(top[0], "transcritical", (1, 2, 3))
    _actions(top[1], "branching-annihilation", (1, 2))
    disc = Setting("transcritical", 2)
    result = solved(disc, 2 * critical(disc))
    in_time(top[2], *_radial(result, snapshots(result, (-5, -2, 0, 2, 15))[0], np.zeros(3)))
    label(top[2], "transcritical, disc, $L$ = 2 $L_c$", "$r$", "$Q$")
    _nuclei(bottom[0])
    _torus(bottom[1])
    result = corner(2)
    x, y, _ = result.fields.points.T
    shades = bottom[2].tricontourf(x, y, result.fields.steady["nucleus"], np.arange(-4, 1.1, 0.5))
    figure.colorbar(shades, label="$Q$")
    bottom[2].set_aspect("equal")
    label(bottom[2], "saddle-node, in a corner", "$x$", "$y$")
    return figure


def weak_allee() -> Figure:
    figure, (left, middle, right) = panels(1, 3)
    interval = Setting("allee", gamma=WEAK)
    curves = (
        ("interval", interval, (1.02, 1.1, 1.3, 1.6, 2, 2.52, 3.25), BLUE),
        ("disc", Setting("allee", 2, gamma=WEAK), (1.02, 1.08, 1.15, 1.22, 1.3), RED),
        ("ring", ring("allee", WEAK), (0.5, 1.4, 2.3, 3.25), GREY),
    )
    for name, setting, ratios, colour in curves:
        left.plot(ratios, actions(setting, ratios), "o-", color=colour, label=name)
    label(left, f"allee, γ = {WEAK}", RATIO, "action")
    result = instanton(interval, 2.52)
    big_q, big_p = snapshots(result, (-30, -4, -1, 2, 30))
    for axes, name, values in ((middle, "q", big_q * (1 + big_p)), (right, "p", np.log1p(big_p))):
        in_time(axes, *along(result, values))
        label(axes, "interval, $L$ = 2.52 $L_c$", "$x$", f"${name}$")
    return figure


def _radial(result: Any, values: Floats, centre: Floats) -> tuple[Floats, Floats]:
    radius = np.linalg.norm(result.fields.points - centre, axis=1)
    return np.sort(radius), values[np.argsort(radius)]


def _actions(axes: Any, model: str, dimensions: tuple[int, ...]) -> None:
    """S/|Ω| tends to the one-site action. The dashes are S = C (L/L_c − 1)²."""
    near = np.linspace(1, 1.3, 30)
    for d in dimensions:
        ratios, radius, colour = _RATIOS[d], theory.CRITICAL_RADIUS[d], _COLOURS[d]
        found = actions(Setting(model, d), ratios) / theory.volume(d, radius * np.array(ratios))
        axes.plot(ratios, found, "o-", color=colour, label=("interval", "disc", "ball")[d - 1])
        onset = theory.onset(d) * (near - 1) ** 2 / theory.volume(d, radius)
        axes.plot(near, onset, "--", color=colour, linewidth=0.8)
    label(axes, model, RATIO, "action per unit size")


def _nuclei(axes: Any) -> None:
    for d, colour in _COLOURS.items():
        result = corner(d)
        nucleus = result.fields.steady["nucleus"]
        profile = _radial(result, nucleus, result.fields.points[nucleus.argmin()])
        axes.plot(*profile, color=colour, label=f"{d}D, action {2**d * result.action:.4g}")
    axes.set_xlim(0, CORNER)
    label(axes, "saddle-node, round nuclei", "$r$", "$Q$")


def _torus(axes: Any) -> None:
    ratio, ratios = np.linspace(0, 2.5, 126), (0.5, 0.9, 1.1, 1.25, 1.54, 2.5)
    sides = 2 * np.pi * np.array(ratios)
    stripe = [2 * np.pi * each * theory.phi(each) for each in ratio]
    axes.plot(ratio, stripe, color=GREY, label=r"stripe, $L\,\Phi$")
    axes.axhline(theory.round_nucleus(2), linestyle=":", color=RED, label="round nucleus")
    found = [solved(Setting("saddle-node", 2, "periodic"), side).action for side in sides]
    axes.plot(ratios, found, "o", color=BLUE, label="computed")
    axes.set_ylim(0, 45)
    label(axes, "saddle-node, periodic square", RATIO, "action")
