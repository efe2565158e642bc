"""The stable states between two given ones, and the saddles that join them.

The flow keeps the order of states. So the two sides of a saddle lead to one stable state
above it and one below it.
"""

import logging
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from fe_refuge.deterministic.nucleus import (
    NoNucleus,
    Nucleus,
    kind_of,
    nucleus_near,
    peaks_at,
    share_at,
)
from fe_refuge.deterministic.relaxation import settle
from fe_refuge.discretisation.landmarks import Landmark, SearchGeometry
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import ConvergenceError

_log = logging.getLogger(__name__)

TOP, BOTTOM = 0, 1
_MAX_STATES = 20
# How many landmarks of each kind are tried, once their fate is known.
_QUOTA = {"corner": 3, "wall": 2, "bulk": 2}


@dataclass(frozen=True)
class Saddle:
    nucleus: Nucleus
    kind: str
    upper: int
    lower: int


@dataclass
class Landscape:
    """`states` begins with the highest and the lowest."""

    states: list[Floats]
    saddles: list[Saddle] = field(default_factory=list)
    missed: list[tuple[int, str, Floats]] = field(default_factory=list)
    """Searches that failed: the state, the kind of landmark, and where they began."""
    runaway: bool = False
    """Whether the lowest state only stands for a density that falls without end."""
    complete: bool = True
    """False if there are too many states, and only the way over the lowest barriers is listed."""


def explore(
    H: Hamiltonian,
    thickened: Hamiltonian,
    geometry: SearchGeometry,
    top: Floats,
    bottom: Floats | None,
    upward: bool,
) -> Landscape:
    """Search from every stable state found, both ways. `thickened` is used to follow the flow."""
    onsite = H.onsite
    floor = H.constant(min(onsite.unstable, default=0.0) - 10 * onsite.span)
    ends = [top, floor if bottom is None else bottom]
    landscape = Landscape(list(ends), runaway=bottom is None)
    search = _Search(H, thickened, geometry, landscape)
    # Next to the state of higher F the nuclei are small, and quickly found.
    higher = bottom is None or H.free_energy(top) > H.free_energy(bottom)
    first, second = (TOP, BOTTOM) if higher else (BOTTOM, TOP)
    search.toward(first, second)
    if bottom is not None and (
        not landscape.saddles or (geometry.exhaustive and len(landscape.states) > 2)
    ):
        search.toward(second, first)
    for index, _ in enumerate(landscape.states):  # the list grows meanwhile
        if len(landscape.states) > _MAX_STATES:
            greedy = Landscape(list(ends), runaway=bottom is None, complete=False)
            return replace(search, landscape=greedy).lowest_way(
                *((BOTTOM, TOP) if upward else (TOP, BOTTOM))
            )
        for end in (BOTTOM, TOP) if index > BOTTOM else ():
            search.toward(index, end)
    return landscape


def perturbation(H: Hamiltonian, nucleus: Nucleus, states: tuple[Floats, ...]) -> Floats:
    """A small step up along the unstable mode, on the scale of the nearest of `states`."""
    mode = nucleus.modes.shapes[:, 0]
    gap = min(H.space.peak(state - nucleus.density) for state in states)
    return mode * (0.02 * gap / H.space.peak(mode))


@dataclass(frozen=True)
class _Search:
    hamiltonian: Hamiltonian
    thickened: Hamiltonian
    geometry: SearchGeometry
    landscape: Landscape

    def lowest_way(self, index: int, end: int) -> Landscape:
        """With too many states to list, go on from each over its lowest barrier alone."""
        saddles = self.landscape.saddles
        while index != end:
            known = len(saddles)
            self.toward(index, end)
            onward = [
                s for s in saddles[known:] if (s.upper if end == BOTTOM else s.lower) == index
            ]
            if not onward:
                raise ConvergenceError(
                    "The way through the many stable states was lost. Try stronger diffusion."
                )
            saddles[known:] = [lowest := min(onward, key=lambda each: each.nucleus.energy)]
            index = lowest.lower if end == BOTTOM else lowest.upper
        return self.landscape

    def toward(self, index: int, toward: int) -> None:
        H, states = self.hamiltonian, self.landscape.states
        base = states[index]
        tried: list[Landmark] = []
        reached: set[int] = set()
        misses: list[tuple[int, str, Floats, bool]] = []
        for _, landmark, peak in peaks_at(H, self.geometry, base, states[toward]):
            if not self._is_worth_trying(landmark, tried, [states[i] - base for i in reached]):
                continue
            if sum(miss[3] for miss in misses) >= 3 and not self.geometry.exhaustive:
                break
            tried.append(landmark)
            try:
                saddle = self._saddle(nucleus_near(H, base, peak, states[toward]))
            except ConvergenceError as error:
                _log.debug("no nucleus from the %s: %s", landmark.kind, error)
                misses.append((index, landmark.kind, peak, isinstance(error, NoNucleus)))
                continue
            reached |= {saddle.upper, saddle.lower} - {index}
        # A barrier that vanishes on the way down is found from its other side, if it is there.
        self.landscape.missed += [miss[:3] for miss in misses if not miss[3]]

    def _is_worth_trying(
        self, landmark: Landmark, tried: list[Landmark], changes: list[Floats]
    ) -> bool:
        """Every place is tried whose fate is unknown, and the likeliest few of the others."""
        if not self.landscape.complete:
            return len(tried) < 2
        if self.geometry.simple or self.geometry.exhaustive:
            return True
        if all(share_at(self.hamiltonian, self.geometry, each, landmark) < 0.1 for each in changes):
            return len(tried) < 16
        return Counter(each.kind for each in tried)[landmark.kind] < _QUOTA[landmark.kind]

    def _saddle(self, nucleus: Nucleus) -> Saddle:
        H, landscape = self.hamiltonian, self.landscape
        size = H.norm(nucleus.density - nucleus.base)
        for known in landscape.saddles:
            if H.norm(known.nucleus.density - nucleus.density) < 0.02 * size:
                return known
        ends = (TOP, BOTTOM)
        if not self.geometry.simple:
            step = perturbation(H, nucleus, tuple(landscape.states))
            ends = (
                self._destination(nucleus.density + step),
                self._destination(nucleus.density - step),
            )
        saddle = Saddle(nucleus, kind_of(H, self.geometry, nucleus), *ends)
        _log.info("found a %s nucleus", saddle.kind)
        if ends[0] != ends[1]:
            landscape.saddles.append(saddle)
        return saddle

    def _destination(self, density: Floats) -> int:
        index = destination(self.thickened, self.landscape, density)
        if isinstance(index, int):
            return index
        self.landscape.states.append(index)
        return len(self.landscape.states) - 1


def destination(H: Hamiltonian, landscape: Landscape, density: Floats) -> int | Floats:
    """The number of the state that the flow leads to, or that state if it is new."""
    states = landscape.states
    state = settle(H, density, states)
    if state is None:
        return BOTTOM
    for index, known in enumerate(states):
        if known is state:
            return index
    # With a [transition], the flow may pass the states that were asked about.
    population = H.population(state)
    bounds = [H.population(states[end]) for end in (BOTTOM, TOP)]
    if not bounds[0] < population < bounds[1]:
        return BOTTOM if population <= bounds[0] else TOP
    return np.array(state)
