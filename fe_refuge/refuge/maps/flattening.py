"""Carries rings from a file's coordinates to kilometres, so that what met there still meets."""

from dataclasses import replace

import numpy as np

from fe_refuge.refuge.geometry import norm
from fe_refuge.refuge.maps.projection import (
    DEGREES,
    EARTH_RADIUS,
    Projection,
    convert,
    full_turn,
    wrapped,
)
from fe_refuge.refuge.maps.rings import Rings, distance, extent
from fe_refuge.refuge.maps.welding import weld
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import InputError

CHORD_ERROR = 1e-3
"""How far an edge may stray from its curved image, as a fraction of its length."""
_CURVE_ERROR = 2e-5  # of the refuge's width: how closely curves are followed if one strays more
_WELD_KILOMETRES = 1e-4  # covers the rounding of degrees to six decimals
_DEGREE_KILOMETRES = EARTH_RADIUS * np.pi / 180
_SEAM_DEGREES = 1.1e-4  # some programs cut at 179.9999°


def flatten(source: str, rings: Rings, crs: str) -> tuple[Rings, Projection]:
    """The rings in a plane whose centre is among them, and the projection to it."""
    period = full_turn(crs)
    if period:
        rings = _divide_full_turns(rings, period)
    projection = _central_projection(rings, crs)
    width = _width(source, projection.to_kilometres(rings.points))
    tolerance = min(_WELD_KILOMETRES, 1e-4 * width)
    origin, beside = projection.from_kilometres(np.diag([0, tolerance]))
    step = tolerance / _DEGREE_KILOMETRES if period else float(norm(beside - origin))
    rings = weld(source, rings.moved(wrapped(rings.points, origin[0], period)), step, period)
    rings = _follow_curves(rings, projection, _CURVE_ERROR * width, period)
    rings = rings.moved(convert(rings.points, crs, DEGREES))
    rings = _close_seam(source, rings, projection.longitude, tolerance / _DEGREE_KILOMETRES)
    points = replace(projection, crs=DEGREES).to_kilometres(rings.points)
    _width(source, points)
    return rings.moved(points), projection


def _divide_full_turns(rings: Rings, period: float) -> Rings:
    """Divide the edges that run round the globe, so that every edge takes the short way.

    An edge from −180° to 180° is such a side of a box if the ring comes to it along the
    meridian and goes back along the meridian. Otherwise it joins two names of one point.
    """
    east, north = (rings.ends - rings.points).T
    before, after = rings.preceding, rings.following
    slack = 2 * _SEAM_DEGREES
    along_meridian = np.maximum(np.abs(east[before]), np.abs(east[after])) < slack
    turns_back = along_meridian & (north[before] * north[after] < 0)
    return rings.divided(np.where(turns_back & (np.abs(np.abs(east) - period) < slack), 8, 1))


def _central_projection(rings: Rings, crs: str) -> Projection:
    """Centred on the mean direction of the coast from the middle of the Earth."""
    longitude, latitude = np.radians(convert(rings.points, crs, DEGREES)).T
    across = np.cos(latitude) * np.exp(1j * longitude)
    directions = np.stack([across.real, across.imag, np.sin(latitude)], axis=1)
    ends = directions[rings.following]
    x, y, z = np.linalg.norm(ends - directions, axis=1) @ (directions + ends)
    return Projection(crs, *np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).tolist())


def _width(source: str, kilometres: Floats) -> float:
    if not norm(kilometres).max() < np.sqrt(2) * EARTH_RADIUS:
        raise InputError(
            f"{source} spreads over more than a hemisphere, which no flat map can show. "
            "Choose one refuge with `refuge.select`, or check `refuge.crs`."
        )
    return extent(kilometres)


def _follow_curves(
    rings: Rings, projection: Projection, tolerance: float, period: float | None
) -> Rings:
    """Halve edges, which are straight in the file's coordinates, until chords fit their images."""
    flat = rings.moved(projection.to_kilometres(rings.points))
    edges = np.flatnonzero(flat.lengths > 4 * tolerance)
    for level in range(12):
        starts, ends = rings.points[edges], rings.ends[edges]
        middles = (starts + ends) / 2
        if period:
            middles[np.abs(ends - starts)[:, 0] > period / 2, 0] += period / 2
        images = projection.to_kilometres(middles)
        stray = distance(images, flat.points[edges], flat.ends[edges])
        bent = stray > tolerance
        # A surveyed coast is no truer as curves than as chords, so it keeps its own vertices.
        notable = bent if level else bent & (stray > CHORD_ERROR * flat.lengths[edges])
        if not notable.any():
            break
        edges = edges[bent]
        rings = rings.inserted(edges, wrapped(middles[bent], starts[bent, :1], period))
        flat = flat.inserted(edges, images[bent])
        edges = ((edges + np.arange(len(edges)))[:, None] + [0, 1]).ravel()
    return rings


def _close_seam(source: str, rings: Rings, centre: float, tolerance: float) -> Rings:
    """Join what was cut at the antimeridian. The rings are in degrees."""
    points = wrapped(rings.points, 180, 360)
    x = points[:, 0]
    cuts = (np.abs(x - 180) < _SEAM_DEGREES) & (np.abs(x[rings.following] - x) < 1e-7)
    if not cuts.any():
        return rings
    points[cuts | cuts[rings.preceding], 0] = 180
    return weld(source, rings.moved(wrapped(points, centre, 360)).distinct(), tolerance, 360)
