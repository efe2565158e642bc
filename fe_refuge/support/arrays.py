"""Names for the array types that the package passes around, and how large ones are walked."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.floating[Any]]
type Ints = NDArray[np.integer[Any]]
type Flags = NDArray[np.bool_]

TINY = 1e-300
"""Added to a divisor that may be zero."""


def in_runs(rows: np.ndarray) -> list[np.ndarray]:
    """One run of `rows` or more, each so short that work on it stays in the processor's cache."""
    return np.array_split(rows, 1 + len(rows) // 4096)
