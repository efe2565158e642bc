"""A raster on triangles. A cell that is coarser than the pixels takes their mean.

It takes their first and second moments too, as a quadratic fitted to them. A constant in each
cell would cost the elements their order where the habitat is smooth.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from fe_refuge.mesh import simplex
from fe_refuge.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from fe_refuge.refuge.rasters.raster import Raster

_RESOLVED = 1.5
"""A cell whose edges span fewer pixels than this samples the raster at points."""
_FEW_CUTS, _MANY_CUTS = 6, 16
"""A cell is sampled on so many rows of small triangles. The few serve up to as many pixels."""
_CELLS_AT_ONCE = 2048
_ROUND_THE_CELL = [0, 5, 1, 3, 2, 4]


@dataclass(frozen=True, eq=False)
class CellMeans:
    """A raster on this rank's cells of one mesh."""

    raster: "Raster"
    nodes: Floats
    """The places, in the raster's plane, of the six quadratic nodes of each cell."""

    def at(self, points: Floats, places: Floats) -> Floats:
        """(cells, points) values, which a quadrature rule on `points` sums to the cell's mean.

        `places` are those of the reference `points` in each cell.
        """
        values = np.empty(places.shape[:2])
        fine = np.setdiff1d(np.arange(len(places)), self._coarse)
        values[fine] = self.raster.sample(places[fine])
        values[self._coarse] = self._limited(points)
        return values

    def blurred(self, points: Floats, places: Floats) -> Floats:
        """The habitat at points, less the detail that is far finer than the cell."""
        values = self.at(points, places)
        for cells, _, level in self._groups():
            values[cells] = self.raster.blurred(
                simplex.basis(2, points) @ self._pixels[cells], level
            )
        return values

    @cached_property
    def _pixels(self) -> Floats:
        return self.raster.grid.to_pixels(self.nodes)

    @cached_property
    def _lengths(self) -> Floats:
        corners = self._pixels[:, :3]
        return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)

    @cached_property
    def _coarse(self) -> Ints:
        """The cells that are averaged."""
        wrapped = self._lengths > self.raster.grid.columns_in_half_turn / 2
        return np.flatnonzero((self._lengths > _RESOLVED) & ~wrapped)

    def _groups(self) -> Iterator[tuple[Ints, int, int]]:
        """Cells, their cuts, and the level of blocks at which no pixel escapes the samples."""
        lengths = self._lengths[self._coarse]
        cuts = np.where(lengths <= _FEW_CUTS, _FEW_CUTS, _MANY_CUTS)
        levels = np.maximum(np.ceil(np.log2(lengths / cuts)), 0).astype(int)
        for cut, level in np.unique(np.column_stack([cuts, levels]), axis=0).tolist():
            cells = self._coarse[(cuts == cut) & (levels == level)]
            for start in range(0, len(cells), _CELLS_AT_ONCE):
                yield cells[start : start + _CELLS_AT_ONCE], cut, level

    @cached_property
    def _fits(self) -> tuple[Floats, Floats]:
        """For each coarse cell, the quadratic at its nodes, and the least and greatest value."""
        fits, ranges = np.zeros((len(self.nodes), 6)), np.zeros((len(self.nodes), 2))
        for cells, cuts, level in self._groups():
            table, fit = _sampling(cuts)
            samples = self.raster.blurred(table @ self._pixels[cells], level)
            fits[cells] = samples[:, : cuts**2] @ fit.T
            # A regular pattern can beat against the samples, so the mean is summed instead.
            means = self.raster.over_polygons(self._pixels[cells][:, _ROUND_THE_CELL])[:, None]
            shifts = np.nan_to_num(means - fits[cells] @ _projection(0).T)
            fits[cells] += shifts
            seen = np.hstack([samples, fits[cells] @ _projection(0).T])
            ranges[cells] = np.column_stack([seen.min(axis=1), seen.max(axis=1)])
        return fits[self._coarse], ranges[self._coarse]

    def _limited(self, points: Floats) -> Floats:
        """The fit, shrunk towards its mean as far as it would leave the range of its pixels."""
        fits, ranges = self._fits
        # Fewer points cannot integrate a quadratic: the corners carry a plane, the centre a mean.
        degree = 2 if len(points) >= 6 else 1 if len(points) >= 3 else 0
        means = fits @ _projection(0).T
        swings = fits @ (simplex.basis(degree, points) @ _projection(degree)).T - means
        room = np.where(swings < 0, ranges[:, :1], ranges[:, 1:]) - means
        shares = np.divide(room, swings, out=np.ones_like(room), where=swings != 0)
        values = means + swings * shares.min(axis=1, keepdims=True).clip(0, 1)
        return values.clip(ranges[:, :1], ranges[:, 1:])


@cache
def _sampling(cuts: int) -> tuple[Floats, Floats]:
    """The quadratic basis at the samples and then the nodes, and the fit to the samples.

    The samples are the centres of cuts² equal triangles.
    """
    corners = np.array(list(np.ndindex(cuts, cuts)))
    rows = corners.sum(axis=1)
    centres = np.vstack([corners[rows < cuts] + 1 / 3, corners[rows < cuts - 1] + 2 / 3]) / cuts
    table = simplex.basis(2, np.column_stack([1 - centres.sum(axis=1), centres]))
    return np.vstack([table, np.eye(6)]), np.linalg.pinv(table)


@cache
def _projection(degree: int) -> Floats:
    """From a quadratic's nodal values to those of the nearest polynomial of `degree`, in L²."""
    points, weights = simplex.quadrature(2, 4)
    lower = simplex.basis(degree, points)
    return np.linalg.solve(lower.T * weights @ lower, lower.T * weights @ simplex.basis(2, points))
