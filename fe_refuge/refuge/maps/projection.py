"""The equal-area plane, in kilometres, in which a refuge from a map is solved."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from fe_refuge.refuge.maps.libraries import pyproj
from fe_refuge.support.arrays import Floats

DEGREES = "OGC:CRS84"
"""Longitude and latitude on WGS 84."""
EARTH_RADIUS = 6371.0


@dataclass(frozen=True)
class Projection:
    """Lambert's azimuthal equal-area projection of the WGS 84 ellipsoid.

    At the centre x points east and y north. Points are arrays of shape (..., 2), with the
    easting or longitude first.
    """

    crs: str
    """The file's coordinate system, in a form that pyproj and GDAL take."""
    longitude: float
    latitude: float

    @property
    def plane(self) -> str:
        """The coordinate system of the kilometres, as a PROJ string."""
        centre = f"+lon_0={self.longitude!r} +lat_0={self.latitude!r}"
        return f"+proj=laea {centre} +datum=WGS84 +units=km"

    def to_kilometres(self, xy: ArrayLike) -> Floats:
        """From the file's own coordinates."""
        degrees = convert(xy, self.crs, DEGREES)
        # A pole has every longitude, and must still come out as one point.
        degrees[..., 0] = np.where(np.abs(degrees[..., 1]) > 90 - 1e-9, 0, degrees[..., 0])
        return convert(degrees, DEGREES, self.plane)

    def from_kilometres(self, xy: ArrayLike) -> Floats:
        """To the file's own coordinates."""
        return convert(convert(xy, self.plane, DEGREES), DEGREES, self.crs)


def convert(xy: ArrayLike, source: str, target: str) -> Floats:
    """Points in another coordinate system. Those that have no place in it are infinite."""
    points = np.array(xy, dtype=float)
    if source == target or not points.size:
        return points
    # PROJ downloads datum grids if the user's environment lets it.
    online = pyproj.network.is_network_enabled()
    pyproj.network.set_network_enabled(False)
    try:
        x, y = points.reshape(-1, 2).T
        if len(x) == 1:  # pyproj would take an array of one number for a scalar, and warn
            x, y = x[0], y[0]
        return np.stack(_transformer(source, target).transform(x, y), -1).reshape(points.shape)
    finally:
        pyproj.network.set_network_enabled(online)


def full_turn(crs: str) -> float | None:
    """The period of x if it is a longitude: 360 in degrees, 400 in grads."""
    system = pyproj.CRS(crs)
    if not system.is_geographic:
        return None
    return round(2 * np.pi / system.axis_info[0].unit_conversion_factor, 6)


def wrapped(xy: Floats, centre: float | Floats, period: float | None) -> Floats:
    """Points whose x, if it has a period, is brought within half of that of `centre`."""
    if period is None:
        return xy
    turns = np.floor((xy[..., :1] - centre) / period + 0.5)
    return xy - turns * [period, 0]


def spelled(xy: ArrayLike) -> str:
    """A point as messages give it."""
    x, y = np.asarray(xy)
    return f"({x:.8g}, {y:.8g})"


@lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)
