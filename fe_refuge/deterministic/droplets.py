"""Droplets of one stable state inside another, from which the search for a nucleus starts."""

from collections.abc import Iterator

import numpy as np

from fe_refuge.deterministic.nucleus import Nucleus, is_flat
from fe_refuge.deterministic.saddles import peak_along
from fe_refuge.discretisation.landmarks import KINDS, Landmark, SearchGeometry
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.support.arrays import Floats
from fe_refuge.support.parallel import largest, smallest

# In units of a nucleus's expected radius. The barrier is flat enough for steps of two.
_RADII = (0.25, 0.5, 1.0, 2.0, 4.0, np.inf)
# A droplet is tried if it reaches the first share of the gap between the states, and varies by
# the second.
_FAINT, _UNIFORM = 0.05, 0.2
# (q − low)(high − q)/(high − low)² is a quarter in the middle of a front, and above this near it.
_IN_A_FRONT = 0.1
# A nucleus is at a landmark where it has these shares of its peak, and of its best at any landmark.
_OF_PEAK, _OF_BEST = 0.5, 0.9


def peaks_at(
    H: Hamiltonian, geometry: SearchGeometry, base: Floats, far: Floats
) -> list[tuple[float, Landmark, Floats]]:
    """For each landmark, the lowest barrier on the way to a droplet there, lowest first.

    The droplet has the density of `far` at its centre.
    """
    peaks, room = [], far - base
    for landmark in (*geometry.landmarks, *_fronts(H, geometry, base)):
        distance = geometry.distance(landmark.place) / geometry.radius
        options: list[tuple[float, Landmark, Floats]] = []
        for radius in _RADII:
            ray = room / (1 + (distance / radius) ** 6)
            if H.space.peak(ray) < _FAINT * H.space.peak(room):
                continue
            # A droplet that covers a uniform refuge would only lead to the uniform threshold.
            if options and is_flat(H, room) and is_flat(H, ray, _UNIFORM):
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
        if (best := largest(comm, halfway)) < _IN_A_FRONT:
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
    near = shares >= _OF_BEST * shares.max(initial=0.0)
    kinds = [each.kind for each, at in zip(landmarks, near, strict=True) if at]
    return min(kinds, key=KINDS.index) if kinds and shares.max() > _OF_PEAK else "bulk"
