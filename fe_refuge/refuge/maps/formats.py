"""Which files are map outlines. This module imports none of the map libraries."""

from pathlib import Path

JSON_SUFFIXES = (".geojson", ".json", ".geojsonl", ".geojsons", ".ndjson", ".topojson")
DRIVERS = {
    ".gdb": "OpenFileGDB",
    ".fgb": "FlatGeobuf",
    ".gml": "GML",
    ".tab": "MapInfo File",
    ".mif": "MapInfo File",
    ".sqlite": "SQLite",
    ".csv": "CSV",
    ".dxf": "DXF",
    ".gmt": "OGR_GMT",
    ".jml": "JML",
    ".parquet": "Parquet",
}
"""The formats that are left wholly to GDAL."""
LAYER_SUFFIXES = (".shp", ".gpkg", ".kml", *JSON_SUFFIXES, *DRIVERS)
ARCHIVE_SUFFIXES = (".zip", ".shz", ".kmz", ".tar", ".tgz", ".gz")
COMPANIONS = {
    ".shp": (".shx", ".dbf", ".prj", ".cpg"),
    ".gpkg": (".gpkg-wal",),
    ".tab": (".map", ".dat", ".dbf", ".id"),
    ".mif": (".mid",),
    ".csv": (".prj", ".csvt"),
    ".sqlite": (".sqlite-wal",),
}
INSIDE, OUTSIDE = "inside", "outside"
"""The regions of polygons that name none, and of the land that `buffer` adds."""


def is_outline(path: str | Path) -> bool:
    """Whether the extension of `path`, in any letter case, is that of a map outline."""
    if suffix_of(path) == ".gz":  # meshes come gzipped too
        return is_outline(Path(path).stem)
    return suffix_of(path) in LAYER_SUFFIXES + ARCHIVE_SUFFIXES


def suffix_of(path: str | Path) -> str:
    return Path(path).suffix.lower()
