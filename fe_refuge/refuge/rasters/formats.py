"""Which files are rasters. This module imports none of the map libraries."""

from pathlib import Path

DRIVERS = (
    *("GTiff", "AAIGrid", "GRASSASCIIGrid", "netCDF", "HFA", "AIG", "RRASTER", "RST", "SAGA"),
    *("GSAG", "GSBG", "GS7BG", "PCRaster", "GPKG", "PNG", "JPEG", "JP2OpenJPEG", "GIF", "BMP"),
    *("GRIB", "SRTMHGT", "USGSDEM", "DTED", "BT", "LAN", "GXF", "ZMap", "XYZ", "ENVI", "EHdr"),
)
"""GDAL's formats that hold their own pixels. The others name services or further files."""

DATA_OF_HEADER = {".gri": ".grd", ".sgrd": ".sdat", ".rdc": ".rst"}
"""Of a pair of files, GDAL opens only one."""

_SUFFIXES = (
    *(".tif", ".tiff", ".gtif", ".geotiff", ".asc", ".nc", ".nc4", ".img", ".adf", ".vrt"),
    *(".bil", ".bsq", ".bip", ".flt", ".envi", ".png", ".jp2", ".grib", ".grb", ".grib2"),
    *DATA_OF_HEADER,
    *DATA_OF_HEADER.values(),
)


def is_raster(path: str | Path) -> bool:
    """Whether the extension of `path`, in any letter case, is that of a raster."""
    return Path(str(path).lower().removesuffix(".gz")).suffix in _SUFFIXES
