"""The critical size with an Allee effect, where the established state and the nucleus meet."""

from dataclasses import dataclass

import numpy as np

from fe_refuge.discretisation.linear import LinearSolver
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import ConvergenceError


@dataclass(frozen=True)
class Point:
    """A steady state of the refuge with all lengths times `scale`."""

    scale: float
    density: Floats
    slope: float = np.nan
    """d ln(scale) / d ln(population) along the branch, which vanishes at the fold."""
    tangent: Floats | None = None


def fold(H: Hamiltonian, start: Point) -> Point:
    """Follow the branch of steady states from `start` to its smallest scale.

    The population parametrises the branch, and stays regular at the fold. If the branch
    ends in the empty state instead, the result is where it does.
    """
    here = _on_branch(H, start, H.population(start.density))
    first, last, stride = H.population(here.density), None, 0.1
    for _ in range(200):
        level = np.log(H.population(here.density))
        step = -np.sign(here.slope) * min(stride, 0.2 / abs(here.slope))
        if last is not None and (here.slope - last[1]) / (level - last[0]) > 0:
            secant = -here.slope * (level - last[0]) / (here.slope - last[1])
            step = np.clip(secant, -abs(step), abs(step))
            if abs(secant * here.slope) < 1e-10 and abs(secant) < 1e-4:
                return here
        if np.exp(level) < 1e-8 * first:
            return here
        if here.scale < 1e-3 * start.scale:  # behind closed edges, any size may do
            return Point(0.0, here.density)
        assert here.tangent is not None
        guess = Point(here.scale * np.exp(here.slope * step), here.density + step * here.tangent)
        try:
            there = _on_branch(H, guess, np.exp(level + step))
        except ConvergenceError:
            stride /= 3
            if stride < 1e-7:
                break
            continue
        here, last, stride = there, (level, here.slope), min(1.5 * stride, 0.5)
    raise ConvergenceError("The branch of steady states could not be followed to its fold.")


def _on_branch(H: Hamiltonian, guess: Point, population: float) -> Point:
    """Newton's method for the density and ln(scale), at a given population."""
    space = H.space
    density, log_scale = guess.density, np.log(guess.scale)
    for _ in range(8):
        scale = np.exp(log_scale)
        scaled = H.scaled(scale)
        residual, slope = scaled.drift(density)
        by_scale = space.apply(2 * space.diffusion / scale**2 + space.leak / scale, density)
        solver = LinearSolver(scaled.matrices, -slope)
        plain, response = solver.solve(np.column_stack([residual, by_scale])).T
        gain = H.population(response)
        shift = (population - H.population(density + plain)) / gain
        step = plain + shift * response
        size = max(abs(shift), space.peak(step) / space.peak(density))
        if not size < 0.3:
            break
        density, log_scale = density + step, log_scale + shift
        if size < 1e-6:
            return Point(
                float(np.exp(log_scale)), density, population / gain, response * population / gain
            )
    raise ConvergenceError("Newton's method lost the branch of steady states.")
