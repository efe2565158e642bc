"""Habitat from a GeoTIFF, as a continuous function on the refuge."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.spatial import KDTree

from fe_refuge.refuge.maps.flattening import CHORD_ERROR
from fe_refuge.refuge.maps.geotiff import open_geotiff, read_window
from fe_refuge.refuge.maps.libraries import maps_extra
from fe_refuge.refuge.maps.pixels import Grid, pixels_along, place_grid
from fe_refuge.refuge.maps.projection import Projection, spelled
from fe_refuge.refuge.maps.rings import extent
from fe_refuge.support.arrays import Flags, Floats, Ints
from fe_refuge.support.errors import InputError

with maps_extra():
    import shapely

MAX_PIXELS = 100_000_000
_BATCH = 2**18


@dataclass(frozen=True)
class Raster:
    """The window of a raster that covers a refuge."""

    source: str
    values: Floats
    """(rows, columns), with NaN for no data."""
    grid: Grid
    pixel_size: float
    """The side of a square with the area of a pixel, in the refuge's units."""

    def sample(self, xy: ArrayLike) -> Floats:
        """The values at points of shape (..., 2), bilinear between the centres of the pixels.

        The weights leave out pixels with no data. A point that has only such pixels around it,
        which `check_covers` rules out within the refuge, gets the nearest value.
        """
        points = np.asarray(xy, dtype=float)
        flat = points.reshape(-1, 2)
        batches = np.array_split(flat, len(flat) // _BATCH + 1)
        values = np.concatenate([self._blend(self._centred(batch)) for batch in batches])
        if (stray := np.isnan(values)).any():
            values[stray] = self._nearest(self._centred(flat[stray]))
        return values.reshape(points.shape[:-1])

    def check_covers(self, triangles: Floats) -> None:
        """Raise unless there are data all over the cells, given as (n, 3, 2) corners."""
        region = self._interior(triangles)
        coast = shapely.segmentize(shapely.get_rings(shapely.get_parts(region)), self._step(region))
        points, ring = shapely.get_coordinates(coast, return_index=True)
        path = self.grid.to_pixels(points)
        self._check_within(np.concatenate([points, self.grid.poles_within(region)]))
        missing = np.isnan(self.values)
        gaps = np.zeros_like(missing)
        columns, rows = self._clipped(pixels_along(path, ring)).astype(int).T
        gaps[rows, columns] = missing[rows, columns]
        if gaps.any() or self._inside(region, _one_of_each_patch(missing)).any():
            cells = np.argwhere(missing)
            gaps[*cells[self._inside(region, cells)].T] = True
            raise self._gap_error(gaps)

    def _clipped(self, pixels: Floats) -> Floats:
        return np.clip(np.nan_to_num(pixels), 0, np.array(self.values.shape[::-1]) - 1)

    def _centred(self, xy: Floats) -> Floats:
        """Pixel coordinates in which the centres are whole numbers."""
        return self._clipped(self.grid.to_pixels(xy) - 0.5)

    def _blend(self, pixels: Floats) -> Floats:
        low, high = np.floor(pixels).astype(int), np.ceil(pixels).astype(int)
        ends = ((low, 1 - (pixels - low)), (high, pixels - low))
        total, weights = np.zeros((2, len(pixels)))
        for columns, across in ends:
            for rows, down in ends:
                value = self.values[rows[:, 1], columns[:, 0]]
                weight = across[:, 0] * down[:, 1] * ~np.isnan(value)
                total += weight * np.nan_to_num(value)
                weights += weight
        return total / np.where(weights > 0, weights, np.nan)

    def _nearest(self, pixels: Floats) -> Floats:
        missing = np.isnan(self.values)
        rim = np.argwhere(ndimage.binary_dilation(missing) & ~missing)
        if not len(rim):
            raise self._gap_error(missing)
        return self.values[*rim[KDTree(rim).query(pixels[:, ::-1])[1]].T]

    def _interior(self, triangles: Floats) -> Any:
        """The refuge less a thin rim, so that a coast may run along the edges of pixels."""
        cells = shapely.polygons(triangles)
        try:
            region = shapely.coverage_union_all(cells)
        except shapely.errors.GEOSException:
            region = None
        if region is None or not region.is_valid:
            region = shapely.union_all(cells)
        width = extent(triangles.reshape(-1, 2))
        error = CHORD_ERROR if self.grid.projection else 1e-7
        inner = region.buffer(-min(error * width, self.pixel_size / 4), quad_segs=2)
        region = region if inner.is_empty else inner
        shapely.prepare(region)
        return region

    def _step(self, region: Any) -> float:
        """A length along the coast that crosses at most one line of the grid each way."""
        return max(self.grid.shorter_side(region.centroid.coords[0]) / 4, region.length / 4e6)

    def _inside(self, region: Any, cells: Ints) -> Flags:
        return shapely.contains_xy(region, self.grid.from_pixels(cells[:, ::-1] + 0.5))

    def _check_within(self, points: Floats) -> None:
        pixels, limit = self.grid.to_pixels(points), np.array(self.values.shape[::-1])
        excess = np.nan_to_num(np.maximum(-pixels, pixels - limit), nan=np.inf).max(axis=1)
        if excess.max() > 1e-6:
            raise InputError(
                f"{self.source}: the refuge reaches {excess.max():.3g} pixels beyond the raster, "
                f"at {spelled(self.grid.to_own(points[excess.argmax()]))} in the raster's "
                "coordinates. Give a raster that covers the whole refuge."
            )

    def _gap_error(self, gaps: Flags) -> InputError:
        centres = self.grid.own_of_pixels(np.argwhere(gaps)[:, ::-1] + 0.5)
        count, where = "1 pixel", f"at {spelled(centres[0])}"
        if len(centres) > 1:
            count = f"{len(centres):,} pixels"
            low, high = spelled(centres.min(axis=0)), spelled(centres.max(axis=0))
            where = f"between {low} and {high}, the first {where}"
        return InputError(
            f"{self.source} has no data in {count} of the refuge, {where} in the raster's "
            "coordinates. Fill the gaps (in QGIS, Fill NoData), or cut them out of the refuge."
        )


def read_raster(path: str | Path, projection: Projection | None, bounds: Sequence[float]) -> Raster:
    """The part of a GeoTIFF that covers `bounds`: the refuge's (x min, y min, x max, y max).

    With no `projection`, the refuge's x and y are the raster's own coordinates.
    """
    box = np.reshape(np.asarray(bounds, dtype=float), (2, 2))
    with open_geotiff(Path(path)) as dataset:
        grid = place_grid(str(path), dataset, projection, box.mean(axis=0))
        columns, rows = _window(str(path), grid, box, dataset)
        values = read_window(dataset, columns, rows, grid.columns_in_turn(dataset.width))
    grid = replace(grid, corner=(columns.start, rows.start))
    return Raster(str(path), values, grid, grid.pixel_size(box.mean(axis=0)))


def _window(source: str, grid: Grid, box: Floats, dataset: Any) -> tuple[range, range]:
    """The columns and rows that cover `box`, with a margin for the interpolation."""
    lattice = np.stack(np.meshgrid(*np.linspace(box[0], box[1], 129).T), axis=-1).reshape(-1, 2)
    poles = grid.poles_within(shapely.box(*box.ravel()))
    pixels = grid.to_pixels(np.concatenate([lattice, poles]))
    pixels = pixels[np.isfinite(pixels).all(axis=1)]
    low, high = pixels.min(axis=0, initial=1e12), pixels.max(axis=0, initial=-1e12)
    margin = 2 + (high - low) / 100
    first, last = np.floor(low - margin), np.ceil(high + margin)
    # A raster that goes round the globe has no last column.
    bounded = [grid.columns_in_turn(dataset.width) is None, True]
    first = np.where(bounded, np.maximum(first, 0), first)
    last = np.where(bounded, np.minimum(last, [dataset.width, dataset.height]), last)
    if (last <= first).any():
        left, bottom, right, top = dataset.bounds
        raise InputError(
            f"{source} spans {spelled([left, bottom])} to {spelled([right, top])}, and the refuge "
            f"lies beyond the raster, at {spelled(grid.to_own(box.mean(axis=0)))} in its "
            "coordinates. Check that it is the right raster, in the right coordinate system."
        )
    if (count := np.prod(last - first)) > MAX_PIXELS:
        raise InputError(
            f"{source} has {count:,.0f} pixels around the refuge, and the limit is "
            f"{MAX_PIXELS:,}. Resample it to larger pixels."
        )
    return range(int(first[0]), int(last[0])), range(int(first[1]), int(last[1]))


def _one_of_each_patch(missing: Flags) -> Ints:
    """A patch that the coast does not touch is wholly in or out, so one pixel tells which."""
    starts = missing.copy()
    starts[1:] &= ~missing[:-1]
    starts[:, 1:] &= ~missing[:, :-1]
    return np.argwhere(starts)
