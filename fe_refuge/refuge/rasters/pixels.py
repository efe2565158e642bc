"""Where the pixels of a raster lie in the plane of a refuge."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fe_refuge.refuge.geometry import norm
from fe_refuge.refuge.maps.libraries import shapely
from fe_refuge.refuge.maps.projection import DEGREES, Projection, full_turn, spelled, wrapped
from fe_refuge.refuge.maps.systems import usable_crs
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.errors import InputError

_ASSIGN = (
    'Name the right one beside `raster`, as in crs = "EPSG:32633", or assign it in a GIS (in QGIS, '
    "Assign Projection)."
)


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
        return float(np.sqrt(np.abs(np.linalg.det(self.pixel_sides(xy)))))

    def shorter_side(self, xy: ArrayLike) -> float:
        return float(norm(self.pixel_sides(xy)).min())

    def columns_in_turn(self, width: int) -> int | None:
        """The number of columns after which a raster of the whole globe repeats."""
        (step, shear), (tilt, _) = self.affine[:, :2]
        if self.period is None or shear or tilt:
            return None
        count = self.period / abs(step)
        return round(count) if abs(count - round(count)) < 0.05 and count < width + 0.5 else None

    @property
    def columns_in_half_turn(self) -> float:
        """Points that lie farther apart among the columns have a pole or the seam between them."""
        return self.period / 2 / float(norm(self.affine[0, :2])) if self.period else np.inf

    def describe(self, pixels: Ints, which: str = "") -> str:
        """In words, how many pixels there are and where, given the (row, column) of each."""
        centres = self.own_of_pixels(pixels[:, ::-1] + 0.5)
        count, where = "1 pixel", f"at {spelled(centres[0])}"
        if len(centres) > 1:
            count = f"{len(centres):,} pixels"
            low, high = spelled(centres.min(axis=0)), spelled(centres.max(axis=0))
            where = f"between {low} and {high}, the first {where}"
        return f"{count}{which}, {where} in the raster's coordinates"

    def poles_within(self, region: Any) -> Floats:
        """A pole is a point of the refuge, but a whole edge of a raster in degrees."""
        if self.projection is None or self.period is None:
            return np.zeros((0, 2))
        poles = replace(self.projection, crs=DEGREES).to_kilometres([[0, 90], [0, -90]])
        return poles[shapely.contains_xy(region, poles)]


def affine_of(source: str, dataset: Any) -> Floats:
    """(2, 3): a raster's own coordinates from (column, row, 1)."""
    affine = np.reshape(tuple(dataset.transform)[:6], (2, 3))
    if dataset.transform.is_identity or not 0 < abs(dataset.transform.determinant) < np.inf:
        raise InputError(
            f"{source} has no georeferencing: nothing says where its pixels lie. Export it from "
            "a GIS as a GeoTIFF, and warp it first if it has only control points."
        )
    return affine


def place_grid(
    source: str, dataset: Any, crs: str | None, projection: Projection | None, centre: Floats
) -> Grid:
    """The grid of a whole raster, for a refuge around `centre`. `crs` overrides the file's."""
    affine = affine_of(source, dataset)
    if projection is None:
        if crs is not None:
            raise InputError(
                f"{source}: `crs` relates a raster to a map, and this refuge is no outline. "
                "Remove it."
            )
        return Grid(affine)
    if crs is None and not dataset.crs:
        raise InputError(f"{source} has no coordinate system to relate it to the map. {_ASSIGN}")
    subject = "its coordinate system" if crs is None else "`crs`"
    crs = usable_crs(f"{source}: {subject}", dataset.crs.to_wkt() if crs is None else crs, _ASSIGN)
    middle = float(affine[0] @ [dataset.width / 2, dataset.height / 2, 1])
    grid = Grid(affine, replace(projection, crs=crs), full_turn(crs), middle)
    if grid.columns_in_turn(dataset.width):
        return replace(grid, middle=float(grid.to_own(centre)[0]))
    return grid


def window_over(source: str, grid: Grid, box: Floats, dataset: Any) -> tuple[range, range]:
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
    return range(int(first[0]), int(last[0])), range(int(first[1]), int(last[1]))
