"""The answer of `inspect_mesh`."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fe_refuge.result.answer import Answer


@dataclass(frozen=True)
class Range:
    """Of a value that varies over the refuge. The mean is by length, area or volume."""

    minimum: float
    mean: float
    maximum: float


@dataclass(frozen=True)
class Quality:
    """A cell's quality is its volume over that of the regular simplex with its mean square edge."""

    worst: float
    mean: float
    shortest_edge: float
    longest_edge: float


@dataclass(frozen=True, kw_only=True)
class Inventory(Answer):
    command = "mesh"

    dimension: int
    measure: float
    parts: int
    part_measures: tuple[float, ...]
    cells: int
    """As the file has them, before any are split into simplices."""
    boundaries: tuple[str | int, ...]
    regions: tuple[str | int, ...]
    data: tuple[str, ...]
    """The fields of a mesh file, which `{ field = ... }` can name."""
    quality: Quality
    holes: int | None = None
    """In a flat 2D refuge."""
    habitat: Mapping[str, Range] = field(default_factory=dict)
    """For each parameter, `rate` or `diffusion` that varies in space."""
