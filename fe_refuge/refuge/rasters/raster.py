"""A habitat from a raster: its value at points, and its mean around them or over squares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from fe_refuge.refuge.rasters import gaps
from fe_refuge.refuge.rasters.pixels import Grid
from fe_refuge.support.arrays import Flags, Floats

_STAIRS_IN_A_PIXEL, _MOST_STAIRS = 8, 128
"""The most are those of a whole polygon. Neighbours share stairs, so nothing is lost between."""
_LEAST_SHARE = 1e-3  # of a pixel: a mean over less would be mostly rounding
_SQUARES_AT_ONCE = 2**16


@dataclass(frozen=True, eq=False)
class Raster:
    """The window of a raster that covers a refuge. Pixels are placed as (column, row)."""

    source: str
    values: Floats
    """(rows, columns), and zero where they are not `used`."""
    used: Flags
    grid: Grid
    pixel_size: float
    """The side of a square with the area of a pixel, in the refuge's units."""
    low: float
    high: float
    """The range of the pixels that the refuge covers."""
    warnings: tuple[str, ...] = ()
    suspicions: tuple[str, ...] = ()
    """Those of the warnings that tell of numbers which may mean no data."""

    def sample(self, xy: ArrayLike) -> Floats:
        """The values at points of shape (..., 2), bilinear between the centres of the pixels."""
        return self.blurred(self.grid.to_pixels(xy), 0)

    def blurred(self, pixels: Floats, level: int) -> Floats:
        """Bilinear between the means of blocks that are 2^`level` pixels wide.

        A point with no used pixel around it, as in the bulge of a curved cell, gets the nearest.
        """
        level = min(level, len(self._pyramid) - 1) if level else 0
        places = np.nan_to_num(pixels).reshape(-1, 2)[:, ::-1]
        sums, weights = self._pyramid[level] if level else (self.values, self.used.view(np.uint8))
        total, weight = (_bilinear(each, places / 2**level - 0.5) for each in (sums, weights))
        values = total / np.where(weight > 0, weight, 1)
        if (stray := weight <= 0).any():
            values[stray] = gaps.nearest(self.values, self.used, places[stray] - 0.5)[0]
        return np.clip(values, *self.bounds).reshape(pixels.shape[:-1])

    def over_squares(self, centres: Floats, side: float) -> Floats:
        """The mean of the used pixels in squares of the refuge's plane."""
        offsets = side / 2 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
        batches = np.array_split(centres, len(centres) // _SQUARES_AT_ONCE + 1)
        squares = (self.grid.to_pixels(each[:, None] + offsets) for each in batches)
        means = np.concatenate([self.over_polygons(each) for each in squares])
        means[np.isnan(means)] = self.sample(centres[np.isnan(means)])
        return means

    def patchiness(self, side: float) -> float:
        """By what fraction the mean exceeds the geometric mean, in squares of about this `side`.

        The values must be positive.
        """
        level = int(np.clip(np.rint(np.log2(side / self.pixel_size)), 0, len(self._pyramid) - 1))
        logarithms = np.log(self.values, out=np.zeros_like(self.values), where=self.used)
        for _ in range(level):
            logarithms = _halved(logarithms)
        sums, counts = (each[self._pyramid[level][1] > 0] for each in self._pyramid[level])
        return float(np.expm1((counts @ np.log(sums / counts) - logarithms.sum()) / counts.sum()))

    def over_polygons(self, corners: Floats) -> Floats:
        """The mean of the used pixels, each by its share, in (polygons, corners, 2) pixels.

        It is NaN for a polygon that holds none.
        """
        total, weight = (_integral(table, np.nan_to_num(corners)) for table in self._summed)
        # Around a pole the corners enclose nothing in longitude and latitude.
        torn = np.ptp(corners[..., 0], axis=1) > self.grid.columns_in_half_turn
        empty = torn | (np.abs(weight) < _LEAST_SHARE)
        return np.clip(total / np.where(empty, np.nan, weight), *self.bounds)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The range of all used pixels. Rounding must not take a value out of it."""
        used = self.values[self.used]
        return float(used.min()), float(used.max())

    @cached_property
    def _pyramid(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For blocks of 1, 2, 4, ... pixels a side, the sum and the number of those used."""
        levels: list[tuple[np.ndarray, np.ndarray]] = [(self.values, self.used)]
        while max(levels[-1][0].shape) > 1:
            levels.append((_halved(levels[-1][0]), _halved(levels[-1][1])))
        return levels

    @cached_property
    def _summed(self) -> tuple[np.ndarray, np.ndarray]:
        """At each corner of a pixel, the sum and the number of those above it and to its left."""
        return _summed_area(self.values), _summed_area(self.used)


def _bilinear(table: np.ndarray, places: Floats) -> Floats:
    """At (row, column) `places`. Beyond the table's edge, that edge's values."""
    return ndimage.map_coordinates(table, places.T, output=float, order=1, mode="nearest")


def _halved(table: np.ndarray) -> Floats:
    rows, columns = table.shape
    blocks = np.zeros(((rows + 1) // 2, (columns + 1) // 2))
    for row, column in np.ndindex(2, 2):
        quarter = table[row::2, column::2]
        blocks[: quarter.shape[0], : quarter.shape[1]] += quarter
    return blocks


def _summed_area(table: np.ndarray) -> np.ndarray:
    sums = np.zeros(np.add(table.shape, 1), dtype=np.int32 if table.dtype == bool else float)
    np.cumsum(table, axis=1, dtype=sums.dtype, out=sums[1:, 1:])
    return np.cumsum(sums, axis=0, dtype=sums.dtype, out=sums)


def _integral(summed: np.ndarray, corners: Floats) -> Floats:
    """± the sum of the pixels in polygons, by Green's theorem, with each edge as a staircase.

    It is exact for edges along the rows and columns.
    """
    edges = np.roll(corners, -1, axis=1) - corners
    slant = np.abs(edges).min(axis=2).max(initial=0)
    stairs = int(np.clip(np.ceil(_STAIRS_IN_A_PIXEL * slant), 1, _MOST_STAIRS // corners.shape[1]))
    total = np.zeros(corners.size // 2)
    for stair in range(stairs):
        middle = (corners + (stair + 0.5) / stairs * edges).reshape(-1, 2)[:, ::-1]
        rise = edges.reshape(-1, 2)[:, ::-1] * [0.5 / stairs, 0]
        total += _bilinear(summed, middle + rise) - _bilinear(summed, middle - rise)
    return total.reshape(corners.shape[:2]).sum(axis=1)
