"""Which pixels a refuge covers."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from fe_refuge.refuge.maps.libraries import maps_extra, shapely
from fe_refuge.refuge.maps.projection import spelled
from fe_refuge.refuge.rasters.pixels import Grid
from fe_refuge.support.arrays import Flags, Floats
from fe_refuge.support.errors import InputError

with maps_extra():
    import rasterio.features

# Of the refuge's width: how far a projected coast may stray from the edges of pixels it follows.
_PROJECTED_SLACK, _PLAIN_SLACK = 1e-3, 1e-7
_CHORDS = 200  # across the refuge: edges so short stay straight among the pixels
_MOST_COAST_POINTS = 4e6
_POLAR = 85 / 360  # of a full turn: beyond this latitude, edges bend too much in degrees


@dataclass(frozen=True)
class Footprint:
    """Flags for each pixel of a window."""

    inside: Flags
    """Its centre lies in the refuge: the usual rule for clipping a raster."""
    coast: Flags
    """The coast runs through it."""
    overhang: float
    """How many pixels the refuge reaches beyond the raster."""

    @property
    def covered(self) -> Flags:
        return self.inside | self.coast


def footprint(source: str, grid: Grid, shape: tuple[int, ...], polygons: Any) -> Footprint:
    """Of an array of `polygons` in the refuge's plane, on a window of the given `shape`."""
    west, south, east, north = shapely.total_bounds(polygons)
    width, centre = max(east - west, north - south), np.array([west + east, south + north]) / 2
    slack = (_PROJECTED_SLACK if grid.projection else _PLAIN_SLACK) * width
    # Less a thin rim, so that a coast along the edges of pixels does not cover those beyond.
    cores = shapely.buffer(polygons, -min(slack, grid.pixel_size(centre) / 4), quad_segs=1)
    cores = np.where(shapely.is_empty(cores), polygons, cores)
    coasts = shapely.segmentize(shapely.boundary(cores), width / _CHORDS)
    poles = grid.poles_within(shapely.box(west, south, east, north))
    poles = poles[[shapely.contains_xy(polygons, *pole).any() for pole in poles]]
    points = np.concatenate([shapely.get_coordinates(coasts), poles])
    overhang = _overhang(source, grid, shape, points)
    if grid.period and np.abs(grid.to_own(points)[:, 1]).max() > _POLAR * grid.period:
        step = max(grid.shorter_side(centre) / 4, shapely.length(coasts).sum() / _MOST_COAST_POINTS)
        inside = _centres_in(polygons, grid, shape)
        points = shapely.get_coordinates(shapely.segmentize(coasts, step))
        coast = np.zeros(shape, dtype=bool)
    else:
        inside = _burnt(shapely.segmentize(polygons, width / _CHORDS), grid, shape, False)
        coast = _burnt(coasts, grid, shape, True)
    # This also covers a part that lies wholly in the overhang.
    columns, rows = np.clip(grid.to_pixels(points), 0, np.array(shape[::-1]) - 1).astype(int).T
    coast[rows, columns] = True
    return Footprint(inside, coast, overhang)


def _burnt(shapes: Any, grid: Grid, shape: tuple[int, ...], touched: bool) -> Flags:
    placed = shapely.transform(shapes, grid.to_pixels)
    return rasterio.features.rasterize(placed, shape, all_touched=touched, dtype="uint8").view(bool)


def _centres_in(polygons: Any, grid: Grid, shape: tuple[int, ...]) -> Flags:
    """Slow, but right around a pole, where a coast does not close in longitude and latitude."""
    region = shapely.union_all(polygons)
    shapely.prepare(region)
    columns = np.arange(shape[1]) + 0.5
    rows = (np.column_stack([columns, np.full(shape[1], row + 0.5)]) for row in range(shape[0]))
    return np.array([shapely.contains_xy(region, grid.from_pixels(each)) for each in rows])


def _overhang(source: str, grid: Grid, shape: tuple[int, ...], points: Floats) -> float:
    """Cropping a raster to an outline rounds to whole pixels, so it may fall short by up to one."""
    pixels = grid.to_pixels(points)
    excess = np.nan_to_num(np.maximum(-pixels, pixels - shape[::-1]), nan=np.inf).max(axis=1)
    if excess.max() >= 1 - 1e-3:
        raise InputError(
            f"{source}: the refuge reaches {excess.max():.3g} pixels beyond the raster, "
            f"at {spelled(grid.to_own(points[excess.argmax()]))} in the raster's "
            "coordinates. Give a raster that covers the whole refuge, with any `buffer`."
        )
    return float(excess.max())


def union_of(triangles: Floats) -> Any:
    """The polygon that cells cover, given as (n, 3, 2) corners."""
    cells = shapely.polygons(triangles)
    with suppress(shapely.errors.GEOSException):  # the quick way needs cells that meet exactly
        if (region := shapely.coverage_union_all(cells)).is_valid:
            return region
    return shapely.union_all(cells)


def disc(radius: float) -> Any:
    """The polygon of a disc round the origin."""
    return shapely.Point(0, 0).buffer(radius, quad_segs=_CHORDS)
