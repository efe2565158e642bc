"""Figures 1 to 8: potentials, phase portraits and steady states."""

from typing import Any

import numpy as np
from drawing import BLUE, GREY, RED, label, panels
from matplotlib.figure import Figure
from numpy.polynomial import Polynomial
from runs import STRONG, WEAK, Setting, along, critical, path, ring, solved, steady

_STYLES = {"established": (BLUE, "-"), "nucleus": (RED, "-"), "uniform-threshold": (GREY, "--")}
_STATES = (
    ("2a. SIS, ring", ring("sis"), None),
    ("2b. SIS, absorbing", Setting("sis"), 1.1),
    ("2c. SIS, absorbing", Setting("sis"), 4),
    ("4a. Strong Allee, ring", ring("allee", STRONG), 1.04),
    ("4b. Strong Allee, ring", ring("allee", STRONG), 3.7),
    ("6a. Weak Allee, ring", ring("allee", WEAK), 1.4),
    ("6b. Weak Allee, ring", ring("allee", WEAK), 3.25),
    ("7a. Weak Allee, absorbing", Setting("allee", gamma=WEAK), 1.1),
    ("7b. Weak Allee, absorbing", Setting("allee", gamma=WEAK), 2.52),
)


def states() -> Figure:
    figure, grid = panels(3, 3)
    for axes, (title, setting, ratio) in zip(grid.flat, _STATES, strict=True):
        # A ring without an Allee effect has no critical size.
        answer = steady(setting, ratio * critical(setting) if ratio else 10)
        for kind, (x, density) in _profiles(answer).items():
            colour, dashes = _STYLES[kind]
            axes.plot(x, density, dashes, color=colour, label=kind.replace("-", " "))
        axes.set(title=f"{title}, $L$ = {ratio} $L_c$" if ratio else title, xlabel="$x$")
        axes.set(ylabel="$q$", ylim=(0, 1.05 * axes.dataLim.y1))
    grid[1, 0].legend(loc="lower center")
    return figure


def portraits() -> Figure:
    figure, grid = panels(2, 4)
    figure.set_figheight(4.8)
    _portrait(grid[:, 0], "1", "SIS", Setting("sis"), (1.1, 4))
    _portrait(grid[:, 1], "3", "Strong Allee", ring("allee", STRONG), (1.04, 3.7))
    _portrait(grid[:, 2], "5", "Weak Allee", Setting("allee", gamma=WEAK), (1.1, 2.52))
    _zero_energy(grid[0, 3], "8a. One site, SIS", ring("sis"))
    _zero_energy(grid[1, 3], "8b. One site, weak Allee", ring("allee", WEAK))
    return figure


def _profiles(answer: Any) -> dict[str, Any]:
    fields = answer.fields.steady
    return {kind: along(answer, fields[kind]) for kind in _STYLES if kind in fields}


def _rates(setting: Setting) -> tuple[Polynomial, Polynomial]:
    """λ(q) and μ(q)."""
    q = Polynomial([0, 1])
    if setting.gamma is None:
        return 2 * q * (1 - q), q
    return 2 * q**2 / setting.gamma, q + q**3 / setting.gamma


def _portrait(
    column: Any, number: str, name: str, setting: Setting, ratios: tuple[float, ...]
) -> None:
    """V(q) = ∫ (λ − μ) dq, and the computed states on the contours of q′²/2 + V(q)."""
    births, deaths = _rates(setting)
    potential, fixed = (births - deaths).integ(), (births - deaths).roots()
    q = np.linspace(-0.2, 1.2, 300) * fixed.max()
    column[0].plot(q, potential(q), color=GREY)
    label(column[0], f"{number}a. {name}", "$q$", "$V$")

    heights = potential(fixed)
    slope = np.linspace(-1.4, 1.4, 300) * np.sqrt(2 * np.ptp(heights))
    energy = slope[:, None] ** 2 / 2 + potential(q)
    levels = heights.min() + np.ptp(heights) * np.linspace(0.1, 1.9, 7)
    column[1].contour(q, slope, energy, levels, colors="#cccccc", linewidths=0.6, linestyles="-")
    column[1].contour(
        q, slope, energy, np.sort(heights)[1:], colors="k", linewidths=0.6, linestyles="-"
    )
    for ratio in ratios:
        for kind, (x, density) in _profiles(steady(setting, ratio * critical(setting))).items():
            column[1].plot(density, np.gradient(density, x, edge_order=2), color=_STYLES[kind][0])
    label(column[1], f"{number}b. {name}", "$q$", "$q'$")


def _zero_energy(axes: Any, title: str, setting: Setting) -> None:
    """H = 0 on the axes and on p = ln(μ/λ). The dots are the computed path on a short ring."""
    births, deaths = _rates(setting)
    _, big_q, big_p = path(solved(setting, 1))
    density, momentum = big_q[0] * (1 + big_p[0]), np.log1p(big_p[0])
    q = np.linspace(0.001, 1.25, 300) * density[0]
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.plot(q, np.log(deaths(q) / births(q)), color=GREY, linewidth=0.8)
    axes.plot(density, momentum, ".", color=BLUE)
    end = "B" if setting.gamma is None else "D"
    points = {"A": (density[0], 0), "C": (0, 0), end: (density[-1], momentum[-1])}
    for name, point in points.items():
        axes.annotate(name, point, (5, -11), textcoords="offset points")
    axes.set_ylim(1.15 * momentum.min(), -0.5 * momentum.min())
    label(axes, title, "$q$", "$p$")
