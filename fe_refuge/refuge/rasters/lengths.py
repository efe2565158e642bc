"""Finds files that are cut off, in the formats whose missing end GDAL would read as zeros."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from fe_refuge.refuge.rasters.staging import first_bytes

_BARE_PIXELS = {"ENVI": 0, "EHdr": 0, "RRASTER": 0, "RST": 0, "SAGA": 0, "PCRaster": 256}
"""The formats that store each pixel as it is, with the bytes that come before the first."""
_CLASSIC_NETCDF = (b"CDF\x01", b"CDF\x02")


def is_cut_off(dataset: Any) -> bool:
    path = Path(dataset.name)
    if dataset.driver == "netCDF" and first_bytes(path).startswith(_CLASSIC_NETCDF):
        return _lacks_variables(path)
    if dataset.driver not in _BARE_PIXELS or dataset.tags(ns="ENVI").get("file_compression") == "1":
        return False
    bits = dataset.tags(1, ns="IMAGE_STRUCTURE").get("NBITS")
    size = int(bits) / 8 if bits else np.dtype(dataset.dtypes[0]).itemsize
    pixels = path.with_suffix(".gri") if dataset.driver == "RRASTER" else path
    header = int(dataset.tags(ns="ENVI").get("header_offset", _BARE_PIXELS[dataset.driver]))
    return pixels.stat().st_size < header + size * dataset.width * dataset.height * dataset.count


def _lacks_variables(path: Path) -> bool:
    """SciPy maps each variable onto the file without reading it, and fails on one that is short."""
    try:
        netcdf_file(path, mmap=True).close()
    except (ValueError, TypeError, IndexError):
        return True
    return False
