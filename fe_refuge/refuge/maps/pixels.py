"""Where the pixels of a raster lie in the plane of a refuge."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fe_refuge.refuge.geometry import norm
from fe_refuge.refuge.maps.libraries import maps_extra
from fe_refuge.refuge.maps.projection import DEGREES, Projection, full_turn, wrapped
from fe_refuge.refuge.maps.rings import cross
from fe_refuge.refuge.maps.systems import usable_crs
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.errors import InputError

with maps_extra():
    import shapely

_ASSIGN = "Assign it the right one (in QGIS, Assign Projection)."


@dataclass(frozen=True)
class Grid:
    """Maps between the refuge's points, the raster's own coordinates, and (column, row).

    Pixel (i, j) is the square from (i, j) to (i + 1, j + 1).
    """

    affine: Floats
    """(2, 3): the raster's own coordinates from (column, row, 1) in the whole raster."""
    projection: Projection | None = None
    """Between the raster's own coordinates and the refuge's, if they differ."""
    period: float | None = None
    """That of the raster's own x, if it is a longitude."""
    middle: float = 0.0
    """The longitude around which others are counted."""
    corner: tuple[int, int] = (0, 0)
    """The pixel of the whole raster that counts as (0, 0)."""

    def to_own(self, xy: ArrayLike) -> Floats:
        if self.projection is None:
            return np.asarray(xy, dtype=float)
        own = self.projection.from_kilometres(xy)
        return wrapped(np.where(np.isfinite(own), own, np.nan), self.middle, self.period)

    def to_pixels(self, xy: ArrayLike) -> Floats:
        inverse = np.linalg.inv(self.affine[:, :2])
        return (self.to_own(xy) - self.affine[:, 2]) @ inverse.T - self.corner

    def own_of_pixels(self, pixels: Floats) -> Floats:
        return (pixels + self.corner) @ self.affine[:, :2].T + self.affine[:, 2]

    def from_pixels(self, pixels: Floats) -> Floats:
        own = self.own_of_pixels(pixels)
        return own if self.projection is None else self.projection.to_kilometres(own)

    def pixel_sides(self, xy: ArrayLike) -> Floats:
        """The two sides, as vectors in the refuge's plane, of the pixel that holds a point."""
        centre = np.floor(self.to_pixels(xy) - [0, 1e-6]).clip([-np.inf, 0]) + 0.5
        ahead, behind = (self.from_pixels(centre + step * np.eye(2)) for step in (0.01, -0.01))
        return (ahead - behind) / 0.02

    def pixel_size(self, xy: ArrayLike) -> float:
        return float(np.sqrt(np.abs(cross(*self.pixel_sides(xy)))))

    def shorter_side(self, xy: ArrayLike) -> float:
        return float(norm(self.pixel_sides(xy)).min())

    def columns_in_turn(self, width: int) -> int | None:
        """The number of columns after which a raster of the whole globe repeats."""
        (step, shear), (tilt, _) = self.affine[:, :2]
        if self.period is None or shear or tilt:
            return None
        count = self.period / abs(step)
        return round(count) if abs(count - round(count)) < 0.05 and count < width + 0.5 else None

    def poles_within(self, region: Any) -> Floats:
        """A pole is a point of the refuge, but a whole edge of a raster in degrees."""
        if self.projection is None or self.period is None:
            return np.zeros((0, 2))
        poles = replace(self.projection, crs=DEGREES).to_kilometres([[0, 90], [0, -90]])
        return poles[shapely.contains_xy(region, poles)]


def place_grid(source: str, dataset: Any, projection: Projection | None, centre: Floats) -> Grid:
    """The grid of a whole raster, for a refuge around the point `centre`."""
    affine = np.reshape(tuple(dataset.transform)[:6], (2, 3))
    if dataset.transform.is_identity or not 0 < abs(cross(*affine[:, :2])) < np.inf:
        raise InputError(
            f"{source} has no georeferencing: nothing says where its pixels lie. Export it from "
            "a GIS as a GeoTIFF, and warp it first if it has only control points."
        )
    if projection is None:
        return Grid(affine)
    if not dataset.crs:
        raise InputError(f"{source} has no coordinate system to relate it to the map. {_ASSIGN}")
    crs = usable_crs(f"{source}: its coordinate system", dataset.crs.to_wkt(), _ASSIGN)
    middle = float(affine[0] @ [dataset.width / 2, dataset.height / 2, 1])
    grid = Grid(affine, replace(projection, crs=crs), full_turn(crs), middle)
    if grid.columns_in_turn(dataset.width):
        return replace(grid, middle=float(grid.to_own(centre)[0]))
    return grid


def pixels_along(path: Floats, ring: Ints) -> Floats:
    """The pixels that closed paths pass through, given in steps of less than a pixel."""
    cells = np.floor(path)
    diagonal = (np.abs(np.diff(cells, axis=0)) == 1).all(axis=1) & (np.diff(ring) == 0)
    start, end = path[:-1][diagonal], path[1:][diagonal]
    old, new = np.floor(start), np.floor(end)
    # A step to a diagonal neighbour cuts the corner of a third pixel.
    when = (np.maximum(old, new) - start) / (end - start)
    return np.concatenate([cells, np.where(when <= when[:, ::-1], new, old)])
