"""The numbers that one band of a raster stores."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fe_refuge.case.refuge import Refuge
from fe_refuge.case.species import Habitat
from fe_refuge.refuge.maps.libraries import maps_extra
from fe_refuge.support.arrays import Flags, Floats
from fe_refuge.support.errors import InputError, suggestion

with maps_extra():
    import rasterio

MAX_PIXELS = 100_000_000
_MAX_BLOCK_PIXELS = 2**29
_HUGE = 1e38  # programs mark no data with the largest float32, and do not always declare it

type Reading = Habitat | Refuge
"""A table of the case, whose `band` and `nodata` say which numbers of a file are meant."""


@dataclass(frozen=True)
class Band:
    """A window of a band, as (rows, columns)."""

    stored: np.ndarray
    """In the file's own type, before the scale and the offset."""
    known: Flags
    """Where neither the file nor the case says that there are no data."""
    scale: float
    offset: float

    def scaled(self, stored: np.ndarray) -> Floats:
        """What stored numbers stand for."""
        values = stored.astype(float)
        if (self.scale, self.offset) != (1, 0):
            values *= self.scale
            values += self.offset
        return values


def read_band(
    source: str, dataset: Any, reading: Reading, columns: range, rows: range, turn: int | None
) -> Band:
    """Columns repeat after `turn`, if that is given."""
    index = choose_band(source, dataset, reading.band)
    if (pixels := len(columns) * len(rows)) > MAX_PIXELS:
        raise InputError(
            f"{source} has {pixels:,} pixels around the refuge, and the limit is "
            f"{MAX_PIXELS:,}. Resample it to larger pixels."
        )
    pieces, start = [], columns.start
    while start < columns.stop:
        first = start % turn if turn else start
        count = min(columns.stop - start, (turn or dataset.width) - first)
        pieces.append(
            _read(dataset, index, rasterio.windows.Window(first, rows.start, count, len(rows)))
        )
        start += count
    stored, known = pieces[0] if len(pieces) == 1 else map(np.hstack, zip(*pieces, strict=True))
    # GDAL's mask follows only one of a mask band, a no-data value and an alpha band.
    for mark in (dataset.nodatavals[index - 1], *(reading.nodata or ())):
        if mark is not None:
            known &= ~equal(stored, mark)
    return Band(stored, known, dataset.scales[index - 1], dataset.offsets[index - 1])


def equal(values: np.ndarray, number: float) -> Flags:
    """Where `values` are `number`, but for the rounding of single precision or of its print."""
    exact = values.dtype.kind != "f" or (float(number).is_integer() and abs(number) < 2**24)
    if exact:
        return np.asarray(values == np.float64(number))
    slack = np.float64(1e-6 * abs(number))
    return np.asarray((values >= number - slack) & (values <= number + slack))


def _read(dataset: Any, index: int, window: Any) -> tuple[np.ndarray, Flags]:
    stored = dataset.read(index, window=window)
    known = dataset.read_masks(index, window=window) != 0
    if stored.dtype.kind == "f":
        known &= np.abs(stored) < np.float32(_HUGE)
    if _has_alpha(dataset) and index < dataset.count:
        known &= dataset.read(dataset.count, window=window) != 0
    return stored, known


def _has_alpha(dataset: Any) -> bool:
    return dataset.count > 1 and dataset.colorinterp[-1] == rasterio.enums.ColorInterp.alpha


def choose_band(source: str, dataset: Any, band: int | str | None) -> int:
    """The number of the band that is asked for, or of the only one."""
    index = _chosen(source, dataset, band)
    if "complex" in dataset.dtypes[index - 1]:
        raise InputError(f"{source} holds complex numbers. Save the habitat as real numbers.")
    if np.prod(dataset.block_shapes[index - 1], dtype=float) > _MAX_BLOCK_PIXELS:
        raise InputError(
            f"{source} is stored in blocks of more than {_MAX_BLOCK_PIXELS:,} pixels, which is the "
            "limit. Save it in tiles (gdal_translate -co TILED=YES)."
        )
    return index


def _chosen(source: str, dataset: Any, band: int | str | None) -> int:
    count = dataset.count
    names = {name: index for index, name in enumerate(dataset.descriptions, 1) if name}
    if band is None and count - _has_alpha(dataset) > 1:
        named = f" ({', '.join(list(names)[:20])})" * bool(names)
        raise InputError(
            f"{source} has {count} bands{named}, and a habitat is one number at each place. "
            "Choose one, as in band = 1."
        )
    if isinstance(band, str):
        if dataset.descriptions.count(band) == 1:
            return names[band]
        offer = suggestion(band, names) if names and band not in names else "Give its number."
        raise InputError(f"{source} has no single band named '{band}'. {offer}")
    if band is not None and band > count:
        raise InputError(f"{source} has no band {band}. Give a number from 1 to {count}.")
    return band or 1
