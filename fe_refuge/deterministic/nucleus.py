"""Critical nuclei: saddles of the free energy with one unstable mode."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fe_refuge.deterministic.saddles import climb, peak_along
from fe_refuge.deterministic.stability import Modes, leading_modes
from fe_refuge.discretisation.landmarks import KINDS, Landmark, SearchGeometry
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import ConvergenceError
from fe_refuge.support.parallel import largest, smallest

# A mode is taken as neutral if it grows more slowly than this share of the fastest. Shifts
# of a nucleus are exactly neutral only in the continuum, and far from every wall.
NEUTRAL = 0.02
_RADII = (0.25, 0.5, 1.0, 2.0, 4.0, np.inf)


class NoNucleus(ConvergenceError):
    """The search settled, but not on a saddle with one unstable mode."""


@dataclass(frozen=True)
class Nucleus:
    density: Floats
    base: Floats
    """The stable state that it was found from."""
    energy: float
    modes: Modes

    @property
    def unstable_modes(self) -> int:
        return count_unstable(self.modes)


def count_unstable(modes: Modes) -> int:
    return int(np.sum(modes.rates > max(0.0, NEUTRAL * modes.rates[0])))


def nucleus_near(H: Hamiltonian, base: Floats, guess: Floats, far: Floats | None = None) -> Nucleus:
    """The saddle beside `base` that `guess` leads to. SLEPc confirms its index."""
    space = H.space
    for _ in range(4):
        density = climb(H, base, guess, far)
        if density is None:
            break
        modes = leading_modes(H, density, 2, tolerance=1e-5)
        # A flat state has no shifts, so even a slow second mode is a true one.
        if count_unstable(modes) == 1 and not (
            modes.rates[-1] > 0 and len(modes.rates) > 1 and is_flat(H, density)
        ):
            return Nucleus(density, base, H.free_energy(density), modes)
        # Symmetry has held the search on a higher saddle, so break it.
        mode = modes.shapes[:, -1]
        guess = density + mode * (0.2 * space.peak(density - base) / space.peak(mode))
    raise NoNucleus("No critical nucleus with exactly one unstable mode was found.")


def peaks_at(
    H: Hamiltonian, geometry: SearchGeometry, base: Floats, far: Floats
) -> list[tuple[float, Landmark, Floats]]:
    """For each landmark, the lowest barrier on the way to a patch there, lowest first.

    The patch has the density of `far` at its centre.
    """
    peaks, room = [], far - base
    for landmark in (*geometry.landmarks, *_fronts(H, geometry, base)):
        distance = geometry.distance(landmark.place) / geometry.radius
        options: list[tuple[float, Landmark, Floats]] = []
        for radius in _RADII:
            ray = room / (1 + (distance / radius) ** 6)
            if H.space.peak(ray) < 0.05 * H.space.peak(room):
                continue
            # A patch that covers a uniform refuge would only lead to the uniform threshold.
            if options and is_flat(H, room) and is_flat(H, ray, 0.2):
                break
            if (peak := peak_along(H, base, ray, far)) is not None:
                options.append((H.free_energy(peak), landmark, peak))
                if len(options) > 1 and options[-1][0] > options[-2][0]:
                    break
        if options:
            peaks.append(min(options, key=lambda option: option[0]))
    return sorted(peaks, key=lambda option: option[0])


def _fronts(H: Hamiltonian, geometry: SearchGeometry, state: Floats) -> Iterator[Landmark]:
    """Where a state is half way between the on-site states: a front that may be pushed on."""
    if geometry.simple or len(H.onsite.stable) < 2:
        return
    comm, (low, *_, high) = H.space.comm, H.onsite.stable
    halfway = (state - low) * (high - state) / (high - low) ** 2
    for _ in range(2):
        if (best := largest(comm, halfway)) < 0.1:
            return
        place = np.vstack(comm.allgather(geometry.places[halfway == best]))[0]
        yield Landmark("bulk", place)
        halfway = np.where(geometry.distance(place) < 2 * geometry.radius, 0.0, halfway)


def share_at(H: Hamiltonian, geometry: SearchGeometry, field: Floats, landmark: Landmark) -> float:
    """The size of `field` at a landmark, as a share of its peak."""
    comm, distance = H.space.comm, geometry.distance(landmark.place)
    nearest = distance <= smallest(comm, distance)
    return largest(comm, np.abs(field[nearest])) / H.space.peak(field)


def kind_of(H: Hamiltonian, geometry: SearchGeometry, nucleus: Nucleus) -> str:
    """Where a nucleus lies. One that fills a wall from corner to corner is a wall nucleus."""
    change = nucleus.density - nucleus.base
    landmarks = (*geometry.landmarks, *geometry.mirrors)
    shares = np.array([share_at(H, geometry, change, each) for each in landmarks])
    near = shares >= 0.9 * shares.max(initial=0.0)
    kinds = [each.kind for each, at in zip(landmarks, near, strict=True) if at]
    return min(kinds, key=KINDS.index) if kinds and shares.max() > 0.5 else "bulk"


def is_flat(H: Hamiltonian, density: Floats, share: float = 3e-3) -> bool:
    mean = H.population(density) / H.population(H.constant(1.0))
    return H.space.peak(density - mean) < share * H.onsite.span
