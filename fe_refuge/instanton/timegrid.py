"""Discontinuous polynomials in time, held as their values at each element's Gauss nodes."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from fe_refuge.support.arrays import Floats

# The errors on one grid predict those on another only if the steps change by less than these.
_MOST_SHRINKING, _MOST_GROWTH = 6, 3
_PIECES = 8  # of each old element, in which the new step is constant
_FEWEST_ELEMENTS = 4


@dataclass(frozen=True)
class Element:
    """The Lagrange basis on the Gauss nodes of [−1, 1]."""

    nodes: Floats
    weights: Floats
    coefficients: Floats
    """Column j holds the Legendre coefficients of the j-th basis function."""

    def basis(self, places: Floats) -> Floats:
        """The basis functions at `places`, along a new last axis."""
        return legendre.legvander(places, len(self.nodes) - 1) @ self.coefficients

    @cached_property
    def left(self) -> Floats:
        return self.basis(np.array([-1.0]))[0]

    @cached_property
    def right(self) -> Floats:
        return self.basis(np.array([1.0]))[0]

    @cached_property
    def slopes(self) -> Floats:
        """Row i holds the basis functions' derivatives at node i."""
        return legendre.legval(self.nodes, legendre.legder(self.coefficients)).T

    @cached_property
    def upwind(self) -> Floats:
        """B, with pᵀBq = ∫ p dq/dt dt + p(−1) q(−1)."""
        return self.weights[:, None] * self.slopes + np.outer(self.left, self.left)


@cache
def _element(order: int) -> Element:
    nodes, weights = legendre.leggauss(order)
    return Element(nodes, weights, np.linalg.inv(legendre.legvander(nodes, order - 1)))


@dataclass(frozen=True)
class TimeGrid:
    """Elements between `edges`, with `order` nodes each.

    The error of the action falls as the step to the power 2 `order` − 1.
    """

    edges: Floats
    order: int = 4

    @property
    def element(self) -> Element:
        return _element(self.order)

    @property
    def steps(self) -> Floats:
        return np.diff(self.edges)

    @cached_property
    def times(self) -> Floats:
        """(elements, nodes)."""
        return self.edges[:-1, None] + self.steps[:, None] * (self.element.nodes + 1) / 2

    @cached_property
    def weights(self) -> Floats:
        return self.steps[:, None] * self.element.weights / 2

    def sample(self, values: Floats, times: Floats) -> Floats:
        """(elements, nodes, components) at `times`, held constant outside the window."""
        times = np.clip(times, self.edges[0], self.edges[-1])
        element = np.minimum(np.searchsorted(self.edges, times, "right"), len(self.steps)) - 1
        places = 2 * (times - self.edges[element]) / self.steps[element] - 1
        return np.einsum("...k,...kr->...r", self.element.basis(places), values[element])

    def derivative(self, values: Floats) -> Floats:
        """d/dt at the nodes."""
        return self.element.slopes @ values * (2 / self.steps)[:, None, None]

    def jumps(self, values: Floats) -> Floats:
        """The jumps at the inner edges."""
        return self.element.left @ values[1:] - self.element.right @ values[:-1]

    def equidistributed(self, errors: Floats, target: float, longest: Floats) -> "TimeGrid":
        """A grid on which the squared jumps, now `errors` in each element, sum to `target`."""
        power = 2 * self.order
        roots = np.maximum(errors, 1e-300) ** (1 / power)
        count = (roots.sum() ** power / target) ** (1 / (power - 1))
        wanted = np.minimum(self.steps * roots.sum() / (roots * count), longest)
        return TimeGrid(
            graded(
                self.edges, np.clip(wanted, self.steps / _MOST_SHRINKING, self.steps * _MOST_GROWTH)
            ),
            self.order,
        )


def graded(edges: Floats, wanted: Floats) -> Floats:
    """New edges, with about the `wanted` step in each old element, and no sudden change."""
    times = np.interp(np.arange(_PIECES * len(wanted) + 1) / _PIECES, np.arange(len(edges)), edges)
    middles = (times[1:] + times[:-1]) / 2
    # The largest function below `wanted` whose slope is at most 1/2, in a pass each way.
    steps = np.repeat(wanted, _PIECES)
    steps = np.minimum.accumulate(steps - middles / 2) + middles / 2
    steps = np.minimum.accumulate((steps + middles / 2)[::-1])[::-1] - middles / 2
    counted = np.concatenate([[0], np.cumsum(np.diff(times) / steps)])
    count = max(_FEWEST_ELEMENTS, int(np.ceil(counted[-1])))
    return np.interp(np.linspace(0, counted[-1], count + 1), counted, times)
