"""Opens a GeoTIFF so that it cannot lead GDAL to any other file, and reads its numbers."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring

import numpy as np

from fe_refuge.refuge.maps.features import MAX_TEXT_BYTES
from fe_refuge.refuge.maps.libraries import maps_extra, private_folder
from fe_refuge.refuge.maps.sources import companion, neighbours
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import InputError
from fe_refuge.support.text import check_file, read_text

with maps_extra():
    import rasterio

MAX_BYTES = 2**40
_MAX_BLOCK_PIXELS = 2**29
_REMEDY = "Copy it again, or export it from a GIS as a GeoTIFF."
# GDAL only logs a tag that it cannot read, though it may hold the no-data value or the scale.
_LOST_TAG = re.compile(r"tag ignored|Parse error|Line \d+:")
_HUGE = 1e38  # programs mark no data with the largest float32, and do not always declare it


@contextmanager
def open_geotiff(path: Path) -> Iterator[Any]:
    """A dataset of one band of real numbers. Faults in reading it become InputError."""
    check_file(path, MAX_BYTES)
    with private_folder() as folder, warnings.catch_warnings(action="ignore"), rasterio.Env():
        links = _link(path, folder)
        try:
            with _complaints() as complaints:
                if (mask := folder / "raster.tif.msk") in links:
                    _open(path, mask).close()
                with _open(path, links[0]) as dataset:
                    _check_bands(path, dataset)
                    if lost := list(filter(_LOST_TAG.search, complaints)):
                        raise InputError(f"{path} is damaged or cut off ({lost[0]}). {_REMEDY}")
                    yield dataset
        except (rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError) as error:
            cause = str(error.__cause__ or error).replace(str(links[0]), path.name)
            raise InputError(
                f"{path} is damaged, cut off or no GeoTIFF ({cause}). {_REMEDY}"
            ) from None


def read_window(dataset: Any, columns: range, rows: range, turn: int | None) -> Floats:
    """Scaled values, with NaN for no data. Columns repeat after `turn`, if that is given."""
    pieces, start = [], columns.start
    while start < columns.stop:
        first = start % turn if turn else start
        count = min(columns.stop - start, (turn or dataset.width) - first)
        pieces.append(_read(dataset, rasterio.windows.Window(first, rows.start, count, len(rows))))
        start += count
    return pieces[0] if len(pieces) == 1 else np.hstack(pieces)


def _read(dataset: Any, window: Any) -> Floats:
    values = dataset.read(1, window=window, out_dtype="float64")
    missing = (dataset.read_masks(1, window=window) == 0) | ~(np.abs(values) < _HUGE)
    # GDAL's mask follows only one of a mask band, a no-data value and an alpha band.
    if dataset.nodata is not None:
        missing |= values == dataset.nodata
    if dataset.count == 2:
        missing |= dataset.read(2, window=window) == 0
    values *= dataset.scales[0]
    values += dataset.offsets[0]
    values[missing] = np.nan
    return values


def _link(path: Path, folder: Path) -> list[Path]:
    """Links to the raster, and to its world file, metadata and mask."""
    own, names = path.suffix.lower(), neighbours(path)
    suffixes = {each: each for each in (".tfw", ".tifw", ".wld")}
    suffixes |= {".tif" + each: own + each for each in (".aux.xml", ".msk")}
    files = {".tif": path.name} | {
        plain: companion(path.name, suffix, names) for plain, suffix in suffixes.items()
    }
    if metadata := files[".tif.aux.xml"]:
        _check_metadata(path.with_name(metadata))
    links = {folder / f"raster{plain}": name for plain, name in files.items() if name}
    for link, name in links.items():
        link.symlink_to(path.with_name(name).absolute())
    return list(links)


def _check_metadata(path: Path) -> None:
    """GDAL passes over a damaged file in silence, and with it the scale or the no-data value."""
    try:
        fromstring(read_text(path, MAX_TEXT_BYTES))
    except ParseError as error:
        raise InputError(f"{path} is damaged or cut off ({error}). Copy it again.") from None


def _open(path: Path, link: Path) -> Any:
    dataset = rasterio.open(link, driver="GTiff")
    # GDAL would open that file, with any driver, as soon as it looks for a mask.
    if any(key.upper() == "OVERVIEW_FILE" for key in dataset.tags(ns="OVERVIEWS")):
        dataset.close()
        raise InputError(
            f"{path} refers to another file for its overviews, and references are not followed. "
            "Export it again without overviews, or remove its .aux.xml file."
        )
    return dataset


def _check_bands(path: Path, dataset: Any) -> None:
    if dataset.count != 1 and dataset.colorinterp[1:] != (rasterio.enums.ColorInterp.alpha,):
        raise InputError(
            f"{path} has {dataset.count} bands, and a habitat is one number at each place. "
            "Save the band that you need as a file of its own (gdal_translate -b 1)."
        )
    if "complex" in dataset.dtypes[0]:
        raise InputError(f"{path} holds complex numbers. Save the habitat as real numbers.")
    if np.prod(dataset.block_shapes[0], dtype=float) > _MAX_BLOCK_PIXELS:
        raise InputError(
            f"{path} is stored in blocks of more than {_MAX_BLOCK_PIXELS:,} pixels, which is the "
            "limit. Save it in tiles (gdal_translate -co TILED=YES)."
        )


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """The warnings and the ignored errors of GDAL, which rasterio sends to its logger."""
    messages: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append(record.getMessage())

    logger, collector = logging.getLogger("rasterio"), Collector(logging.INFO)
    level, propagate = logger.level, logger.propagate
    logger.setLevel(logging.INFO)
    logger.propagate = False
    logger.addHandler(collector)
    try:
        yield messages
    finally:
        logger.removeHandler(collector)
        logger.setLevel(level)
        logger.propagate = propagate
