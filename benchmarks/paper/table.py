"""Closed forms and quoted numbers, beside what the solver finds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import pi, sqrt

import numpy as np
import theory
from beyond import corner
from path_figures import CAPACITY
from runs import STRONG, WEAK, Setting, critical, long_ring, path, ring, solved, steady


@dataclass(frozen=True)
class Row:
    quantity: str
    formula: str
    expected: float
    found: float
    allowed: float = 1e-3
    """The relative difference. It is wider for a rounded number or the leading term of a series."""

    @property
    def difference(self) -> float:
        return abs(self.found / self.expected - 1)


def markdown(rows: Sequence[Row], source: str) -> str:
    lines = [
        f"| Quantity | {source} | Its value | Computed | Relative difference |",
        "| --- " * 5 + "|",
    ]
    for row in rows:
        numbers = f"{row.expected:.7g} | {row.found:.7g} | {row.difference:.0e}"
        lines.append(f"| {row.quantity} | {row.formula} | {numbers} |")
    return "\n".join(lines)


def of_paper() -> list[Row]:
    return [*_critical_sizes(), *_without_allee(), *_strong_allee()]


def _critical_sizes() -> Iterator[Row]:
    for name, formula, expected, setting in (
        ("`sis`, R0 = 2", "π", pi, Setting("sis")),
        ("`allee`, γ = 24/25, ring", "2π√3", 2 * pi * sqrt(3), ring("allee", STRONG)),
        ("`allee`, γ = 3/4, ring", "π√6", pi * sqrt(6), ring("allee", WEAK)),
        ("`allee`, γ = 3/4, absorbing", "quoted", 6.026, Setting("allee", gamma=WEAK)),
        ("`saddle-node`, ring", "2π", 2 * pi, ring("saddle-node")),
    ):
        yield Row(f"L_c, {name}", formula, expected, critical(setting))


def _without_allee() -> Iterator[Row]:
    peak = steady(Setting("transcritical"), pi + 0.003).states[0].maximum
    yield Row("Peak of Q, `transcritical`, L = π + ε, ε = 0.003", "3ε/4", 0.00225, peak, 3e-3)
    for (model, site), formula in zip(theory.ONE_SITE.items(), ("1/2", "2(1 − ln 2)"), strict=True):
        yield Row(f"S/L, `{model}`, ring", formula, site, solved(ring(model), 5).action / 5)
        onset = solved(Setting(model), 1.001 * pi).action / 0.001**2
        yield Row(f"S/(ξ − 1)², `{model}`, ξ = 1.001", "9π³/64", 9 * pi**3 / 64, onset, 5e-3)
        offset = site * 12 * pi - solved(Setting(model), 12 * pi, 1e-6).action
        yield Row(
            f"Large-L offset, `{model}`, ξ = 12", "quoted", theory.OFFSET[model], offset, 0.03
        )
    _, q, p = path(solved(ring("branching-annihilation"), 5))
    halfway = float(np.interp(0.5, -p[0], q[0]))
    name = "Q at P = −1/2, `branching-annihilation`, ring"
    yield Row(name, "2(P + 1)/(P + 2), corrected", 2 / 3, halfway, 3e-3)


def _strong_allee() -> Iterator[Row]:
    setting = ring("saddle-node")

    def phi(ratio: float) -> float:
        return solved(setting, 2 * pi * ratio, 1e-6).action

    yield Row("Φ(0.9)", "4πξ/3", 1.2 * pi, phi(0.9))
    for ratio in (1.04, 1.54):
        yield Row(f"Φ({ratio})", "elliptic functions", theory.phi(ratio), phi(ratio))
    yield Row("Φ(4)", "24/5", 4.8, phi(4))
    bend = (1 - phi(1.005) / (4 * pi / 3 * 1.005)) / 0.005**2
    yield Row("(1 − 3Φ/4πξ)/(ξ − 1)², ξ = 1.005", "18/5", 3.6, bend, 0.03)
    faint, full = (steady(setting, 2 * pi * ratio).states[1] for ratio in (1.005, 4))
    amplitude = (faint.maximum - faint.minimum) / 2
    yield Row("Amplitude of the nucleus, ξ = 1.005", "√(48(ξ − 1)/5)", sqrt(0.048), amplitude, 0.01)
    yield Row("Least Q of the nucleus, ξ = 4", "1 − 3/cosh²(0)", -2, full.minimum)
    yield Row("Unstable modes of that nucleus", "a saddle, corrected", 1, full.unstable_modes)
    delta = 0.01
    length = 1 / sqrt(2 * delta)
    action = solved(ring("allee", 1 - delta**2), 6 * pi * length).action / (delta**3 * length)
    yield Row("S/(δ³l), `allee`, δ = 0.01, ξ = 3", "24/5", 4.8, action, 0.03)
    speed = long_ring(CAPACITY).front_speed or 0
    yield Row("Front speed, `allee`, δ = 1/5", "(1 − 3δ)/√(2 − 2δ²)", 0.4 / sqrt(1.92), speed)


def beyond_paper() -> list[Row]:
    rows = []
    for d, shape, root in ((2, "disc", "first zero of J₀"), (3, "ball", "π")):
        setting, radius = Setting("transcritical", d), theory.CRITICAL_RADIUS[d]
        rows.append(Row(f"Critical radius, {shape}", root, radius, critical(setting) / 2))
        nucleus = 2**d * corner(d).action
        rows.append(
            Row(f"S of a {d}D nucleus", "radial equation", theory.round_nucleus(d), nucleus)
        )
    onset = solved(Setting("transcritical", 2), 2.02 * theory.CRITICAL_RADIUS[2]).action / 0.01**2
    return [
        *rows,
        Row("S/(ξ − 1)², disc, ξ = 1.01", "2(∫φ²)³/(∫φ³)²", theory.onset(2), onset, 0.02),
    ]
