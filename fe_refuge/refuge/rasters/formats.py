"""Which files are rasters. This module imports none of the map libraries."""

import html
import re
from pathlib import Path

DRIVERS = (
    *("GTiff", "AAIGrid", "GRASSASCIIGrid", "netCDF", "HFA", "AIG", "RRASTER", "RST", "SAGA"),
    *("GSAG", "GSBG", "GS7BG", "PCRaster", "GPKG", "PNG", "JPEG", "JP2OpenJPEG", "GIF", "BMP"),
    *("GRIB", "SRTMHGT", "USGSDEM", "DTED", "BT", "LAN", "GXF", "ZMap", "XYZ", "ENVI", "EHdr"),
)
"""GDAL's formats that hold their own pixels. The others name services or further files."""

DATA_OF_HEADER = {".gri": ".grd", ".sgrd": ".sdat", ".rdc": ".rst"}
"""Of a pair of files, GDAL opens only one."""

DEEPEST_MOSAIC = 4
"""How many VRT files may lie one within another."""

_SUFFIXES = (
    *(".tif", ".tiff", ".gtif", ".geotiff", ".asc", ".nc", ".nc4", ".img", ".adf", ".vrt"),
    *(".bil", ".bsq", ".bip", ".flt", ".envi", ".png", ".jp2", ".grib", ".grb", ".grib2"),
    *DATA_OF_HEADER,
    *DATA_OF_HEADER.values(),
)
# Overviews (.ovr, .aux, .rrd) are not among them: GDAL would open those with any driver.
_COMPANIONS = re.compile(r"\.(hdr|gri|sgrd|rdc|ref|ige|wld|[a-z0-9]{2,4}w)")


def is_raster(path: str | Path) -> bool:
    """Whether the extension of `path`, in any letter case, is that of a raster."""
    return Path(str(path).lower().removesuffix(".gz")).suffix in _SUFFIXES


def is_companion(ending: str, after_extension: bool) -> bool:
    if after_extension:
        return ending in (".aux.xml", ".msk", ".hdr", ".prj")
    return ending == ".prj" or bool(_COMPANIONS.fullmatch(ending))


def further_files(path: Path, depth: int = 0) -> list[Path]:
    """The files that hold a raster's pixels under other names: a mosaic's tiles, or .adf files."""
    suffix = path.suffix.lower()
    if suffix == ".adf" or path.is_dir():
        return sorted((path if path.is_dir() else path.parent).glob("*.adf", case_sensitive=False))
    if suffix != ".vrt" or not path.is_file() or depth > DEEPEST_MOSAIC:
        return []
    names = re.findall(r"<SourceFilename[^>]*>([^<]*)", path.read_text("utf-8", "replace"))
    tiles = [path.parent / html.unescape(name).strip() for name in dict.fromkeys(names)]
    return [each for tile in tiles for each in (tile, *further_files(tile, depth + 1))]
