"""Small rasters for the tests, and short ways to read them."""

import warnings

import numpy as np
import rasterio
import shapely
from rasterio.transform import Affine

from fe_refuge.case.species import Habitat
from fe_refuge.refuge.rasters.reading import read_raster

GRID = Affine(2, 0, 100, 0, -2, 220)
"""Ten by ten pixels cover x from 100 to 120 and y from 200 to 220."""
WHOLE = (100, 200, 120, 220)


def write(path, values, transform=GRID, scale=1, offset=0, mask=None, driver="GTiff", **profile):
    bands = np.reshape(values, (-1, *values.shape[-2:]))
    profile |= dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(path, "w", driver, dtype=bands.dtype, transform=transform, **profile) as out,
    ):
        if (scale, offset) != (1, 0):
            out.scales, out.offsets = [scale] * len(bands), [offset] * len(bands)
        out.write(bands)
        if mask is not None:
            out.write_mask(mask)
    return path


def read(path, refuge=WHOLE, projection=None, **keys):
    """`refuge` is a polygon, or the bounds of a rectangle."""
    polygon = shapely.box(*refuge) if isinstance(refuge, tuple) else refuge
    return read_raster(Habitat(raster=path, **keys), projection, [polygon])


def centres(transform, rows, columns):
    column, row = np.meshgrid(np.arange(columns) + 0.5, np.arange(rows) + 0.5)
    a, b, c, d, e, f = transform[:6]
    return a * column + b * row + c, d * column + e * row + f


def scatter(west, south, east, north):
    return np.random.default_rng(0).uniform((west, south), (east, north), (500, 2))


def with_gap(row, column):
    values = np.full((10, 10), 3, dtype="uint8")
    values[row, column] = 0
    return values
