"""The problem that every solver works on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fe_refuge.discretisation.elements import Elements
from fe_refuge.discretisation.linear import LinearSolver, Matrices
from fe_refuge.discretisation.sites import Sites
from fe_refuge.discretisation.space import Space
from fe_refuge.model.kinetics import Kinetics
from fe_refuge.model.onsite import OnSite
from fe_refuge.support.arrays import Floats

_GAUSS = np.polynomial.legendre.leggauss(10)


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """H = Σ w h(EQ, EP) − PᵀKQ.

    Everything is in the user's units. So that no result depends on them, each threshold
    is relative to `onsite.rate`, to `onsite.span`, or to the fields themselves.
    """

    space: Space
    kinetics: Kinetics
    onsite: OnSite

    @classmethod
    def of(cls, discretised: Elements | Sites, onsite: OnSite) -> "Hamiltonian":
        return cls(discretised.space, discretised.kinetics, onsite)

    def with_noise(self, variance: float) -> "Hamiltonian":
        """The same with `variance` P²/2 added to h."""
        return replace(self, kinetics=self.kinetics.with_noise(variance))

    @cached_property
    def matrices(self) -> Matrices:
        return Matrices(self.space, self.onsite.rate)

    @cached_property
    def smoother(self) -> LinearSolver:
        """(K + rate M)⁻¹."""
        return LinearSolver(self.matrices, self.onsite.rate)

    @cached_property
    def workhorse(self) -> LinearSolver:
        """A solver that any step may `update` and use, which saves analysing the matrix again."""
        return LinearSolver(self.matrices, self.onsite.rate)

    def scaled(self, factor: float) -> "Hamiltonian":
        """The same with all lengths times `factor`."""
        return self if factor == 1 else replace(self, space=self.space.scaled(factor))

    def with_loss(self, rate: float) -> "Hamiltonian":
        """The same with individuals also lost everywhere at this `rate`."""
        leak = self.space.leak + rate * self.space.local_mass()
        return replace(self, space=replace(self.space, leak=leak))

    def constant(self, value: float) -> Floats:
        return np.full(self.space.size, value)

    def drift(self, density: Floats) -> tuple[Floats, Floats]:
        """M dq/dt of the noiseless flow, and f′(q) at the quadrature points."""
        growth, slope = self.kinetics("P QP", self.space.values(density), 0.0)
        return self.space.load(growth) - self.space.stiffness(density), slope

    def momentum_drift(self, momentum: Floats) -> tuple[Floats, Floats]:
        """−M dP/dt in the empty refuge, and the slope of its on-site part."""
        growth, slope = self.kinetics("Q QP", 0.0, self.space.values(momentum))
        return self.space.load(growth) - self.space.stiffness(momentum), slope

    def population(self, density: Floats) -> float:
        """∫ q dx."""
        return float(self.space.integral(self.space.values(density)))

    def free_energy(self, density: Floats) -> float:
        """F = ∫ D |∇q|²/2 − V(q) dx, where V′ = f and V(0) = 0. The flow runs down it."""
        values = self.space.values(density)
        potential = sum(
            weight / 2 * values * self.kinetics.growth(values * (1 + node) / 2)
            for node, weight in zip(*_GAUSS, strict=True)
        )
        spread = self.space.inner(density, self.space.stiffness(density))
        return float(spread / 2 - self.space.integral(np.asarray(potential)))

    def norm(self, field: Floats) -> float:
        """(∫ u² dx)^½."""
        return float(np.sqrt(self.space.integral(self.space.values(field) ** 2)))
