"""A raster as the refuge itself: the outline of its pixels that have data."""

from pathlib import Path
from typing import Any

import numpy as np

from fe_refuge.case.refuge import Refuge
from fe_refuge.refuge.maps.features import MAX_VERTICES, Feature, Layer
from fe_refuge.refuge.maps.libraries import maps_extra
from fe_refuge.refuge.rasters.bands import Band, equal, read_band
from fe_refuge.refuge.rasters.gaps import listed
from fe_refuge.refuge.rasters.marks import find_marks, spelled_number
from fe_refuge.refuge.rasters.opening import open_raster
from fe_refuge.refuge.rasters.pixels import Grid, affine_of
from fe_refuge.support.arrays import Flags
from fe_refuge.support.errors import InputError

with maps_extra():
    import rasterio.features


def trace(path: Path, refuge: Refuge) -> Layer:
    """A polygon for each patch of pixels that have data, or that are `above` a value."""
    source, above = str(path), refuge.above
    with open_raster(path, refuge.variable) as dataset:
        grid, crs = Grid(affine_of(source, dataset)), dataset.crs.to_wkt() if dataset.crs else None
        band = read_band(source, dataset, refuge, range(dataset.width), range(dataset.height), None)
    chosen = band.known if above is None else band.known & _above(band, above)
    warnings: list[str] = []
    if refuge.nodata != ():
        chosen, warnings = _unmarked(source, grid, band, chosen)
    _check_extent(source, band, chosen, above)
    if above is None:
        warnings += _doubts(source, band, chosen)
    return Layer(_features(grid, chosen), crs, warnings=tuple(warnings))


def _above(band: Band, threshold: float) -> Flags:
    """A pixel that holds the threshold itself is not above it, however that was rounded."""
    values = band.scaled(band.stored)
    return (values > threshold) & ~equal(values, threshold)


def _unmarked(source: str, grid: Grid, band: Band, chosen: Flags) -> tuple[Flags, list[str]]:
    """Less the pixels whose numbers mean no data, though the file does not say so."""
    marks, warnings = find_marks(band.stored[band.known]), []
    for mark in (*marks.sure, *marks.doubtful):
        if not (marked := chosen & equal(band.stored, mark)).any():
            continue
        number = spelled_number(mark)
        taken = "no data" if mark in marks.sure else "part of the refuge"
        warnings.append(
            f"{source} holds {number} in {grid.describe(listed(marked))}. It lies far from the "
            f"other numbers, and was taken as {taken}. Set refuge.nodata = {number} if it means "
            "no data, or refuge.nodata = [] if it is a true value."
        )
        chosen = chosen & ~marked if mark in marks.sure else chosen
    return chosen, warnings


def _check_extent(source: str, band: Band, chosen: Flags, above: float | None) -> None:
    if not chosen.any() and above is not None and band.known.any():
        values = band.scaled(band.stored[band.known])
        raise InputError(
            f"{source} has no pixel above {above:g}: its values run from {values.min():.6g} to "
            f"{values.max():.6g}. Lower `refuge.above`."
        )
    if not chosen.any():
        raise InputError(f"{source} has no pixel with data. Check the file and `refuge.nodata`.")
    # A corner of the coast has one or three of the four pixels around it inside.
    across = np.diff(np.pad(chosen, 1), axis=0)
    if (corners := np.count_nonzero(np.diff(across, axis=1))) > MAX_VERTICES:
        raise InputError(
            f"{source}: the outline of its pixels has {corners:,} corners, and the limit is "
            f"{MAX_VERTICES:,}. Sieve out the specks or resample it, or use it as a habitat."
        )


def _doubts(source: str, band: Band, chosen: Flags) -> list[str]:
    """A mask of ones and zeros has data everywhere, which is rarely what is meant."""
    if not chosen.all() or band.stored.min() == band.stored.max():
        return []
    low, high = sorted(band.scaled(np.array([band.stored.min(), band.stored.max()])))
    return [
        f"{source} has data in every pixel, from {low:.6g} to {high:.6g}, so the refuge is its "
        "whole rectangle. Set `refuge.above` or `refuge.nodata` to leave some out."
    ]


def _features(grid: Grid, chosen: Flags) -> list[Feature]:
    def rings(shape: Any) -> list[np.ndarray]:
        return [grid.own_of_pixels(np.array(ring)) for ring in shape["coordinates"]]

    # Pixels that meet only at a corner are separate, as polygons that do so are.
    shapes = rasterio.features.shapes(chosen.view(np.uint8), chosen, connectivity=4)
    return [
        Feature(f"patch {number}", {}, [rings(shape)])
        for number, (shape, _) in enumerate(shapes, 1)
    ]
