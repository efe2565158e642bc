"""The size of the terms that follow the prefactor in ln T = K S + Δ + O(1/K)."""

import numpy as np

from fe_refuge.result.prefactor import Prefactor


def next_order(prefactor: Prefactor, exponent: float) -> float:
    size = abs(prefactor.determinant) + abs(prefactor.crowding)
    soft = np.log1p(np.square(np.maximum(1 / prefactor.stiffnesses - 1, 0)) / exponent).sum()
    return float(min((size**2 + 2) / exponent + soft, exponent + size + 2))
