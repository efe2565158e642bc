"""Opens a raster so that it cannot lead GDAL to the network, nor to a file that was not checked."""

import logging
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from fe_refuge.refuge.maps.libraries import maps_extra, private_folder
from fe_refuge.refuge.rasters import mosaics
from fe_refuge.refuge.rasters.formats import DEEPEST_MOSAIC, DRIVERS
from fe_refuge.refuge.rasters.lengths import is_cut_off
from fe_refuge.refuge.rasters.staging import first_bytes, stage
from fe_refuge.support.errors import InputError, suggestion

with maps_extra():
    import rasterio

_REMEDY = "Copy it again, or export it from a GIS as a GeoTIFF."
# GDAL only logs a tag that it cannot read, though it may hold the no-data value or the scale.
_LOST_TAG = re.compile(r"tag ignored|Parse error|Line \d+:")
_SETTINGS = {
    # A second guard, for a name inside a binary header: no remote file is the one allowed.
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "AAIGRID_DATATYPE": "Float64",
    "GRASSASCIIGRID_DATATYPE": "Float64",
    "GDAL_NETCDF_ASSUME_LONGLAT": "YES",
    # Else a picture that is cut off is read without complaint.
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "YES",
}


@contextmanager
def open_raster(path: Path, variable: str | None) -> Iterator[Any]:
    """A rasterio dataset. Faults in reading it become InputError."""
    with (
        private_folder({}) as folder,
        warnings.catch_warnings(action="ignore"),
        rasterio.Env(**_SETTINGS),
        _complaints() as complaints,
    ):
        try:
            with _admit(path, folder) as whole, _chosen(path, whole, variable) as dataset:
                if lost := list(filter(_LOST_TAG.search, complaints)):
                    raise InputError(f"{path} is damaged or cut off ({lost[0]}). {_REMEDY}")
                yield dataset
        except (rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError) as error:
            cause = re.sub(
                rf"{re.escape(str(folder))}[\w/.]*",
                lambda _: path.name,
                str(error.__cause__ or error),
            )
            raise InputError(
                f"{path} is damaged or cut off, or is no GeoTIFF or other raster that holds its "
                f"own pixels ({cause}). {_REMEDY}"
            ) from None


def _admit(path: Path, folder: Path, depth: int = 0) -> Any:
    """The open dataset, once all that it refers to has been checked."""
    if depth > DEEPEST_MOSAIC:
        raise InputError(f"{path}: VRT files refer to one another in a circle. {_REMEDY}")
    staged = stage(path, Path(tempfile.mkdtemp(dir=folder)))
    if (mask := staged.with_name(f"{staged.name}.msk")).exists():
        # GDAL opens a mask with any driver, so it must not pass for text.
        if b"\0" not in first_bytes(mask)[:4]:
            raise InputError(f"{path}: its .msk file is damaged, or no GeoTIFF. Remove that file.")
        _open(path, mask, ["GTiff"]).close()
    if not mosaics.is_mosaic(first_bytes(staged).partition(b"\0")[0]):
        dataset = _open(path, staged, list(DRIVERS))
        if is_cut_off(dataset):
            dataset.close()
            raise InputError(f"{path} is shorter than its header says, so it is cut off. {_REMEDY}")
        return dataset

    @cache
    def admit_source(source: Path) -> str:
        with _admit(source, folder, depth + 1) as dataset:
            return f"vrt://{dataset.name}?if={dataset.driver}"

    mosaics.rewrite(path, staged, admit_source)
    return _open(path, staged, ["VRT"])


def _open(path: Path, name: Path | str, drivers: list[str]) -> Any:
    dataset = rasterio.io.DatasetReader(name, driver=drivers)
    # GDAL would open that file, with any driver, as soon as it looks for a mask.
    if any(key.upper() == "OVERVIEW_FILE" for key in dataset.tags(ns="OVERVIEWS")):
        dataset.close()
        raise InputError(
            f"{path} refers to another file for its overviews, and references are not followed. "
            "Export it again without overviews, or remove its .aux.xml file."
        )
    return dataset


def _chosen(path: Path, whole: Any, variable: str | None) -> Any:
    """The one of a NetCDF file's variables, or of a GeoPackage's tables, that is asked for."""
    if whole.count:
        own = whole.tags(1).get("NETCDF_VARNAME") or whole.tags().get("IDENTIFIER")
        if variable not in (None, own):
            offer = f"Its only one is '{own}'." if own else "It has none: remove `variable`."
            raise InputError(f"{path} has no variable '{variable}'. {offer}")
        return whole
    listed = (name for key, name in whole.tags(ns="SUBDATASETS").items() if key.endswith("_NAME"))
    names = [name.rpartition(":")[2].strip('"') for name in listed]
    maps = [name for name in names if not name.endswith(("_bnds", "_bounds"))]
    if not maps or whole.driver not in ("netCDF", "GPKG"):
        raise InputError(f"{path} holds no grid of pixels. {_REMEDY}")
    if variable is None and len(maps) > 1:
        raise InputError(
            f"{path} holds several variables: {', '.join(maps[:20])}. Choose one, as in "
            f'variable = "{maps[0]}".'
        )
    if variable not in (None, *maps):
        raise InputError(f"{path} has no variable '{variable}'. {suggestion(variable, maps)}")
    return _open(
        path, f'{whole.driver.upper()}:"{whole.name}":{variable or maps[0]}', [whole.driver]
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
