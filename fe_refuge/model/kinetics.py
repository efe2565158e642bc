"""A model with numbers for its parameters: h and its derivatives as functions of arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy

from fe_refuge.model.hamiltonian import of_jumps
from fe_refuge.model.kernels import Kernel
from fe_refuge.model.model import Model
from fe_refuge.model.symbols import Expr, P, Q, parameter, q
from fe_refuge.support.arrays import Floats

type Value = float | Floats

ADDITIVE_NOISE = Model(P**2 / 2, {})
"""Noise of unit variance, whatever the density."""

_RATE = sympy.Dummy("rate", real=True)


@dataclass(frozen=True)
class Kinetics:
    """The on-site Hamiltonian h(Q, P), times `rate`, at a list of places.

    Each value is a number, or an array with an entry for each place. Arrays of Q and P
    have a row for each place, and may have a column for each time.
    """

    model: Model
    parameters: Mapping[str, Value]
    rate: Value = 1.0

    @cached_property
    def varies(self) -> bool:
        return any(np.ndim(value) for value in self.values)

    @property
    def count(self) -> int:
        """The number of places, or 1 if nothing varies."""
        return max(np.size(value) for value in self.values)

    @property
    def values(self) -> tuple[Value, ...]:
        return (self.rate, *(self.parameters[name] for name in self.model.parameters))

    def at(self, places: Any) -> "Kinetics":
        """The same, at some of the places."""
        if not self.varies:
            return self
        return self.map(lambda value: value[places])

    def map(self, change: Callable[[Floats], Value]) -> "Kinetics":
        """The same, with `change` applied to every value that varies."""
        rate, *parameters = (change(v) if isinstance(v, np.ndarray) else v for v in self.values)
        named = dict(zip(self.model.parameters, parameters, strict=True))
        return replace(self, parameters=named, rate=rate)

    def __call__(self, orders: str, *state: Value) -> list[Floats]:
        """Derivatives of h(Q, P). The `orders` "h P QP" ask for h, ∂h/∂P and ∂²h/∂Q∂P."""
        return _derivatives(self.model, orders.replace("PQ", "QP"))(state, self.values)

    def growth(self, density: Value) -> Floats:
        """f(q) = ∂h/∂P at P = 0, the noiseless rate of change."""
        return self("P", density, 0.0)[0]

    def noise(self, density: Floats) -> Floats:
        """The variance of the change of the density per unit time: ∂²H/∂p² at p = 0."""
        if not self.model.jumps:
            return self("PP", density, 0.0)[0]
        return np.sum([step**2 * rate for step, rate in self.jump_rates(density).items()], axis=0)

    def jump_rates(self, density: Floats) -> dict[int, Floats]:
        """w_r(q), times `rate`, for each step r."""
        rates = _jump_rates(self.model)([density, 0.0], self.values)
        if self.model.floor:  # q ln q has its limit at q = 0, but no value
            rates = [np.where(density > 0, each, np.nan_to_num(each)) for each in rates]
        return dict(zip(self.model.jumps, rates, strict=True))

    def crowding_correction(self, density: Floats, momentum: Floats) -> Floats:
        """h₁, which is h with q w″/2 for each rate w. It is what K w(n/K) adds to mass action."""
        return _crowding(self.model)([density, momentum], self.values)[0]

    def by_parameter(self, name: str, *state: Floats) -> Floats:
        """∂h/∂θ for the parameter `name`."""
        return _by_parameter(self.model, name)(state, self.values)[0]


@lru_cache(maxsize=256)
def _derivatives(model: Model, orders: str) -> Kernel:
    expressions = [derivative(model, order) for order in orders.split()]
    return _as_function(model, expressions)


@lru_cache(maxsize=256)
def derivative(model: Model, order: str) -> Expr:
    """The derivative of h by each variable in `order`, or h itself for "h"."""
    if order in ("", "h"):
        return _safe_powers(model.hamiltonian)
    return derivative(model, order[:-1]).diff({"Q": Q, "P": P}[order[-1]])


@lru_cache(maxsize=64)
def _jump_rates(model: Model) -> Kernel:
    return _as_function(model, [rate.xreplace({q: Q}) for rate in model.jumps.values()])


@lru_cache(maxsize=64)
def _crowding(model: Model) -> Kernel:
    rates = {step: q * rate.diff(q, 2) / 2 for step, rate in model.jumps.items()}
    return _as_function(model, [_safe_powers(of_jumps(rates))])


@lru_cache(maxsize=64)
def _by_parameter(model: Model, name: str) -> Kernel:
    return _as_function(model, [derivative(model, "h").diff(parameter(name))])


def _as_function(model: Model, expressions: Sequence[Expr]) -> Kernel:
    # Users' names are replaced, so that none of their text reaches the generated code.
    symbols = [Q, P, _RATE, *map(parameter, model.parameters)]
    plain = {each: sympy.Symbol(f"a{index}") for index, each in enumerate(symbols)}
    return Kernel([(_RATE * each).xreplace(plain) for each in expressions], 2, len(symbols) - 2)


def _safe_powers(expression: Expr) -> Expr:
    """Make q^θ finite and smooth at q ≤ 0, where ripples of the finite elements may lead."""
    tiny = sympy.Float(1e-120)

    def is_fragile(part: Expr) -> bool:
        if not (part.is_Pow and not part.exp.is_Integer and part.base.has(Q, P)):
            return False
        return bool(part.base.xreplace({Q: sympy.S.Zero}).is_zero or part.base == 1 + P)

    return expression.replace(is_fragile, lambda part: (part.base**2 + tiny) ** (part.exp / 2))
