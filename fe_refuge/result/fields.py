"""Fields on the nodes of a refuge, spread over the ranks, as they are stored and shown."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.parallel import Comm, ownership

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
        for frame, time in enumerate(self.times.tolist()):
            noisy = {"momentum": self.momentum(frame)} if self.p.any() else {}
            yield time, {"density": self.density(frame), **noisy}


def physical_momentum(momentum: Floats) -> Floats:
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


def joined(pieces: Sequence[Fields]) -> Fields:
    """The parts of a refuge as one. What a part lacks is zero there."""
    first = pieces[0]
    if len(pieces) == 1:
        return first
    comm = first.comm
    starts = np.array([ownership(comm, len(piece.points)) for piece in pieces])
    # The new number of each piece's first point on each rank.
    counts = np.diff(starts)
    firsts = (np.cumsum(counts.T) - counts.T.ravel()).reshape(counts.T.shape).T
    cells = []
    for piece, old, new in zip(pieces, starts, firsts, strict=True):
        owner = np.searchsorted(old, piece.cells, side="right") - 1
        cells.append(piece.cells - old[owner] + new[owner])

    def stacked(arrays: list[Mapping[str, Floats]], sizes: list[int]) -> dict[str, Floats]:
        names = dict.fromkeys(name for each in arrays for name in each)
        pairs = list(zip(arrays, sizes, strict=True))
        return {
            n: np.concatenate([each.get(n, np.zeros(size)) for each, size in pairs]) for n in names
        }

    return Fields(
        comm,
        first.dimension,
        np.vstack([piece.points for piece in pieces]),
        np.vstack(cells),
        stacked([piece.steady for piece in pieces], [len(piece.points) for piece in pieces]),
        _joined_series(pieces),
        stacked([piece.on_cells for piece in pieces], [len(piece.cells) for piece in pieces]),
        first.name,
        None if first.names is None else tuple(n for piece in pieces for n in piece.names or ()),
    )


def _joined_series(pieces: Sequence[Fields]) -> Series | None:
    """Those that have a series must share its times and coefficients."""
    series = next((piece.series for piece in pieces if piece.series), None)
    if series is None:
        return None
    width = series.modes.shape[1]
    modes = [p.series.modes if p.series else np.zeros((len(p.points), width)) for p in pieces]
    return replace(series, modes=np.vstack(modes))
