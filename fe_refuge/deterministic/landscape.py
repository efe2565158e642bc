"""The stable states between two given ones, and the saddles that join them.

The flow keeps the order of states. So the two sides of a saddle lead to one stable state
above it and one below it.
"""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from fe_refuge.deterministic.droplets import kind_of, peaks_at, share_at
from fe_refuge.deterministic.flow import runaway_density
from fe_refuge.deterministic.nucleus import NoNucleus, Nucleus, nucleus_near
from fe_refuge.deterministic.relaxation import settle
from fe_refuge.discretisation.landmarks import Landmark, SearchGeometry
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import ConvergenceError
from fe_refuge.support.failures import numerical_failures

_log = logging.getLogger(__name__)

TOP, BOTTOM = 0, 1
_MAX_STATES = 20  # to be listed: N pinned sites have 2^N
# These trade the time of a search against the risk of missing a saddle. So many landmarks are
# tried: of each kind once their fate is known, in all while it is not, and among too many states.
_QUOTA, _QUOTA_UNKNOWN, _QUOTA_INCOMPLETE = {"corner": 3, "wall": 2, "bulk": 2}, 16, 2
_MOST_VANISHED = 3  # barriers that turn out to be none, before the higher ones are given up
_AFFECTED = 0.1  # of the largest change by a crossing, at a place whose fate it decides
_NEAR_SADDLE = 0.02  # of the distance to a stable state: as near as that is at the saddle


@dataclass(frozen=True)
class Saddle:
    """A critical nucleus, Eq. (6), with the numbers of the stable states on its two sides."""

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
    """The landscape from `bottom` to `top`, searched from every stable state found, both ways.

    The flow is followed in `thickened`, whose fronts the mesh does not pin.
    """
    ends = [top, H.constant(runaway_density(H)) if bottom is None else bottom]
    landscape = Landscape(list(ends), runaway=bottom is None)
    search = _Search(H, thickened, geometry, landscape)
    # Next to the state of higher F the nuclei are small, and quickly found.
    higher = bottom is None or H.free_energy(top) > H.free_energy(bottom)
    first, second = (TOP, BOTTOM) if higher else (BOTTOM, TOP)
    search.toward(first, second)
    may_be_more = not landscape.saddles or (geometry.exhaustive and len(landscape.states) > 2)
    if may_be_more and not landscape.runaway:
        search.toward(second, first)
    for index, _ in enumerate(landscape.states):  # the list grows meanwhile
        if len(landscape.states) > _MAX_STATES:
            greedy = Landscape(ends, runaway=landscape.runaway, complete=False)
            return replace(search, landscape=greedy).lowest_way(upward)
        for end in (BOTTOM, TOP) if index > BOTTOM else ():
            search.toward(index, end)
    return landscape


def perturbation(H: Hamiltonian, nucleus: Nucleus, states: list[Floats]) -> Floats:
    """A small step up along the unstable mode, on the scale of the nearest of `states`."""
    mode = nucleus.modes.shapes[:, 0]
    gap = min(H.space.peak(state - nucleus.density) for state in states)
    return mode * (_NEAR_SADDLE * gap / H.space.peak(mode))


@dataclass(frozen=True)
class _Search:
    hamiltonian: Hamiltonian
    thickened: Hamiltonian
    geometry: SearchGeometry
    landscape: Landscape

    def lowest_way(self, upward: bool) -> Landscape:
        """With too many states to list, go on from each over its lowest barrier alone."""
        saddles, (index, end) = self.landscape.saddles, (BOTTOM, TOP) if upward else (TOP, BOTTOM)
        while index != end:
            known = len(saddles)
            self.toward(index, end)
            onward = [s for s in saddles[known:] if (s.lower if upward else s.upper) == index]
            if not onward:
                raise ConvergenceError(
                    "The way through the many stable states was lost. Try stronger diffusion."
                )
            saddles[known:] = [lowest := min(onward, key=lambda each: each.nucleus.energy)]
            index = lowest.upper if upward else lowest.lower
        return self.landscape

    def toward(self, index: int, end: int) -> None:
        """Add the saddles between the states `index` and `end` that lie beside the first."""
        H, states = self.hamiltonian, self.landscape.states
        base, vanished = states[index], 0
        tried: list[str] = []
        reached: set[int] = set()
        for _, landmark, peak in peaks_at(H, self.geometry, base, states[end]):
            if not self._is_worth_trying(landmark, tried, [states[i] - base for i in reached]):
                continue
            if vanished >= _MOST_VANISHED and not self.geometry.exhaustive:
                break
            tried.append(landmark.kind)
            try:
                with numerical_failures():
                    saddle = self._saddle(nucleus_near(H, base, peak, states[end]))
                reached |= {saddle.upper, saddle.lower} - {index}
            except NoNucleus:  # if the barrier is there at all, it is found from its other side
                vanished += 1
            except ConvergenceError as error:
                _log.debug("no nucleus from the %s: %s", landmark.kind, error)
                self.landscape.missed.append((index, landmark.kind, peak))

    def _is_worth_trying(self, landmark: Landmark, tried: list[str], changes: list[Floats]) -> bool:
        """Every place is tried whose fate is unknown, and the likeliest few of the others."""
        H, geometry = self.hamiltonian, self.geometry
        if not self.landscape.complete:
            return len(tried) < _QUOTA_INCOMPLETE
        if geometry.simple or geometry.exhaustive:
            return True
        if all(share_at(H, geometry, each, landmark) < _AFFECTED for each in changes):
            return len(tried) < _QUOTA_UNKNOWN
        return tried.count(landmark.kind) < _QUOTA[landmark.kind]

    def _saddle(self, nucleus: Nucleus) -> Saddle:
        H, states = self.hamiltonian, self.landscape.states
        size = H.norm(nucleus.density - nucleus.base)
        for known in self.landscape.saddles:
            if H.norm(known.nucleus.density - nucleus.density) < _NEAR_SADDLE * size:
                return known
        upper, lower = TOP, BOTTOM
        if not self.geometry.simple:
            step = perturbation(H, nucleus, states)
            upper = destination(self.thickened, states, nucleus.density + step)
            lower = destination(self.thickened, states, nucleus.density - step)
        saddle = Saddle(nucleus, kind_of(H, self.geometry, nucleus), upper, lower)
        _log.info("found a %s nucleus", saddle.kind)
        if upper != lower:
            self.landscape.saddles.append(saddle)
        return saddle


def destination(H: Hamiltonian, states: list[Floats], density: Floats) -> int:
    """The number of the state that Eq. (5) leads `density` to. A new one is added to `states`."""
    state = settle(H, density, states)
    for index, known in enumerate(states):
        if known is state:
            return index
    # The flow may run away, or with a [transition] pass the states that were asked about.
    if state is None or H.population(state) <= H.population(states[BOTTOM]):
        return BOTTOM
    if H.population(state) >= H.population(states[TOP]):
        return TOP
    states.append(np.array(state))
    return len(states) - 1
