"""Fields on the nodes of a refuge, spread over the ranks, as they are stored and shown."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.parallel import Comm

HABITAT = "habitat "
"""The start of the names under which a solution's fields hold the habitat."""
# Without a linear death rate, p goes to −∞ at extinction. It is shown down to ln of this.
_LEAST_EXP_P = 1e-6


@dataclass(frozen=True)
class Series:
    """Q and P at each of `times` are `modes` times a row of `q` and of `p`."""

    name: str
    times: Floats
    modes: Floats
    q: Floats
    p: Floats
    transformed: bool
    """Whether the density is Q(1 + P) and the momentum ln(1 + P), and not Q and P themselves."""

    def density(self, frame: int) -> Floats:
        """q at this rank's points, at `times[frame]`."""
        density = self.modes @ self.q[frame]
        return density * (1 + self.modes @ self.p[frame]) if self.transformed else density

    def momentum(self, frame: int) -> Floats:
        """p at this rank's points, at `times[frame]`."""
        momentum = self.modes @ self.p[frame]
        return physical_momentum(momentum) if self.transformed else momentum

    def frames(self) -> Iterator[tuple[float, Mapping[str, Floats]]]:
        """Each time, with its fields by name."""
        for frame, time in enumerate(self.times.tolist()):
            noisy = {"momentum": self.momentum(frame)} if self.p.any() else {}
            yield time, {"density": self.density(frame), **noisy}


def physical_momentum(momentum: Floats) -> Floats:
    """p = ln(1 + P)."""
    return np.log(np.maximum(1 + momentum, _LEAST_EXP_P))


@dataclass(frozen=True)
class Fields:
    """Each rank holds the next block of points, and some of the cells."""

    comm: Comm
    dimension: int
    points: Floats
    """(points, 3)."""
    cells: Ints
    """Global point numbers: the corners, and then any mid-edge nodes in Basix's order."""
    steady: Mapping[str, Floats] = field(default_factory=dict)
    """A value for each point."""
    series: Series | None = None
    on_cells: Mapping[str, Floats] = field(default_factory=dict)
    """A value for each cell."""
    name: str = "steady"
    names: tuple[str, ...] | None = None
    """Of this rank's sites, for a lattice or a network. Its cells are then the links."""

    projection: tuple[Any, float] | None = None
    """For an outline that has just been solved, the way back to its coordinates, and `scale`."""

    def collections(self) -> dict[str, Iterator[tuple[float, Mapping[str, Floats]]]]:
        """What a viewer opens: by name, a sequence of times with their point arrays."""
        still = {self.name: iter([(0.0, self.steady)])}
        return still if self.series is None else still | {self.series.name: self.series.frames()}
