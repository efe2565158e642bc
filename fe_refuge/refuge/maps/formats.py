"""Which files are map outlines. This module imports none of the map libraries."""

from pathlib import Path

LAYER_SUFFIXES = (".geojson", ".json", ".shp", ".gpkg", ".kml")
ARCHIVE_SUFFIXES = (".zip", ".shz", ".kmz")
INSIDE, OUTSIDE = "inside", "outside"
"""The regions of polygons that name none, and of the land that `buffer` adds."""


def is_outline(path: str | Path) -> bool:
    """Whether the extension of `path`, in any letter case, is that of a map outline."""
    return Path(path).suffix.lower() in LAYER_SUFFIXES + ARCHIVE_SUFFIXES
