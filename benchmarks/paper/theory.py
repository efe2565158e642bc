"""Closed forms and quadratures, which owe nothing to the solver."""

from math import gamma, log, pi, sqrt
from typing import Any

import numpy as np
from scipy.integrate import quad, simpson, solve_bvp
from scipy.optimize import brentq
from scipy.special import ellipj, ellipk, erf, j0, jn_zeros

ONE_SITE = {"transcritical": 1 / 2, "branching-annihilation": 2 * (1 - log(2))}
OFFSET = {"transcritical": 1.8, "branching-annihilation": 2.36}
CRITICAL_RADIUS = {1: pi / 2, 2: float(jn_zeros(0, 1)[0]), 3: pi}


def surface(dimension: int, radius: Any) -> Any:
    """|∂Ω| of an interval, a disc or a ball."""
    return 2 * pi ** (dimension / 2) / gamma(dimension / 2) * radius ** (dimension - 1)


def volume(dimension: int, radius: Any) -> Any:
    return surface(dimension, radius) * radius / dimension


def onset(dimension: int) -> float:
    """C in S ≈ C (L/L_c − 1)². It is 2 (∫φ²)³/(∫φ³)² for the lowest mode φ: in 1D, 9π³/64."""
    mode: Any = {1: np.cos, 2: j0, 3: lambda r: np.sinc(r / pi)}[dimension]

    def moment(power: int) -> float:
        edge = CRITICAL_RADIUS[dimension]
        return quad(lambda r: mode(r) ** power * surface(dimension, r), 0, edge)[0]

    return 2 * moment(2) ** 3 / moment(3) ** 2


def phi(ratio: float) -> float:
    """Φ(L/L_c), the free energy of Q = c + (b − c) sn²(2K(m) x/L) above that of Q = 1."""
    length = 2 * pi * ratio
    if ratio <= 1:
        return 2 * length / 3

    def orbit(energy: float) -> tuple[float, float, float, float]:
        c, b, a = np.sort(np.roots([1 / 6, 0, -1 / 2, energy]).real)
        m = (b - c) / (a - c)
        return b, c, m, 4 * sqrt(3) * ellipk(m) / sqrt(a - c)

    b, c, m, _ = orbit(brentq(lambda e: orbit(e)[3] - length, -1 / 3 + 1e-12, 1 / 3 - 1e-12))
    x, wavenumber = np.linspace(0, length, 2001), 2 * ellipk(m) / length
    sn, cn, dn, _ = ellipj(wavenumber * x, m)
    q, slope = c + (b - c) * sn**2, 2 * (b - c) * wavenumber * sn * cn * dn
    return float(simpson(_free_energy_density(q, slope), x=x))


def round_nucleus(dimension: int) -> float:
    """The free energy of the solution of Q″ + (d − 1) Q′/r + (1 − Q²)/2 = 0: in 1D, 24/5."""
    r = np.linspace(0, 25, 2001)
    guess = 1 - 3 * 1.6 ** (dimension - 1) / np.cosh(r * (4 + dimension) / 10) ** 2
    found = solve_bvp(
        lambda _, y: np.array([y[1], (y[0] ** 2 - 1) / 2]),
        lambda centre, far: np.array([centre[1], far[0] - 1]),
        r,
        np.array([guess, np.gradient(guess, r) * (r > 0)]),
        S=np.diag([0, 1 - dimension]),
        tol=1e-6,
        max_nodes=10_000,
    )
    assert found.success, found.message
    return float(simpson(_free_energy_density(*found.sol(r)) * surface(dimension, r), x=r))


def _free_energy_density(q: Any, slope: Any) -> Any:
    return q**3 / 6 - q / 2 + 1 / 3 + slope**2 / 2


def survival_time(length: Any, density: float, speed: float) -> Any:
    """T = √(π/4ρc) erf(x) + exp(−x²)/(ρL), with x = (L/2) √(ρ/c)."""
    x = length / 2 * sqrt(density / speed)
    return sqrt(pi / (4 * density * speed)) * erf(x) + np.exp(-(x**2)) / (density * length)
