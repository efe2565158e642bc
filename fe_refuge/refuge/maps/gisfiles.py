"""Shapefiles and GeoPackages, which GDAL reads once their structure has been checked."""

import sqlite3
import struct
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fe_refuge.refuge.maps.features import Feature, Layer, Shape, choose_layer
from fe_refuge.refuge.maps.libraries import maps_extra, private_folder, shapely
from fe_refuge.refuge.maps.winding import by_direction
from fe_refuge.support.errors import InputError
from fe_refuge.support.text import decode

with maps_extra():
    import pyogrio

_SHAPEFILE_MARK = b"\0\0\x27\x0a"
_HEADER = 100


def read_shapefile(source: str, files: Mapping[str, bytes]) -> Layer:
    """`files` holds the content of the .shp and of its companions, by extension."""
    blanks = _check_shapefile(source, files)
    copies = {f"layer{suffix}": data for suffix, data in files.items() if suffix != ".prj"}
    with private_folder(copies) as folder, _rings_by_nesting():
        meta, ids, shapes, columns = _read(source, folder / "layer.shp", encoding=_encoding(files))
    if len(shapes) != len(blanks) and b"*" not in _deletion_marks(files):
        raise damaged(source, f"{len(shapes)} of its {len(blanks)} shapes can be read")
    if shapely.is_missing(shapes).sum() > blanks.sum():
        raise damaged(source, "some of its shapes cannot be read")
    _check_extent(source, shapes, struct.unpack_from("<4d", files[".shp"], 36))
    shapes, doubts = by_direction(source, shapes)
    crs = decode(files.get(".prj", b""), Path(source)).strip() or None
    return Layer(features_of(meta, ids, shapes, columns), crs, warnings=doubts)


def read_geopackage(source: str, files: Mapping[str, bytes], layer: str | None) -> Layer:
    """`files` holds the database and, if a GIS has it open, its log of recent changes."""
    if not files[".gpkg"].startswith(b"SQLite format 3\0"):
        raise damaged(source, "it does not begin as a GeoPackage does")
    with private_folder({f"layer{suffix}": data for suffix, data in files.items()}) as folder:
        name, count = _check_geopackage(source, folder / "layer.gpkg", layer)
        meta, ids, shapes, columns = _read(source, folder / "layer.gpkg", layer=name)
    if shapely.is_geometry(shapes).sum() != count:
        raise damaged(source, f"some geometries of layer '{name}' cannot be read")
    return Layer(features_of(meta, ids, shapes, columns), declared_crs(meta))


def _check_shapefile(source: str, files: Mapping[str, bytes]) -> Any:
    """Compare the files with their headers, and flag the records that hold no shape."""
    if ".shx" not in files:
        raise InputError(
            f"{source} lacks its .shx file. A Shapefile is several files of one name: "
            "keep the .shp, .shx, .dbf and .prj together."
        )
    for suffix in (".shp", ".shx"):
        data = files[suffix]
        if len(data) < _HEADER or not data.startswith(_SHAPEFILE_MARK):
            raise damaged(source, f"the {suffix} file does not begin as a Shapefile does")
        declared = 2 * int.from_bytes(data[24:28])
        if len(data) < declared or (suffix == ".shx" and len(data) != declared):
            raise damaged(source, f"the {suffix} file has {len(data)} of {declared} bytes")
    count = (len(files[".shx"]) - _HEADER) // 8
    if ".dbf" in files:
        rows, start, width = _table_layout(files[".dbf"])
        if rows != count or len(files[".dbf"]) < start + rows * width:
            raise damaged(source, f"the .dbf file lacks a row for each of the {count} shapes")
    index = np.frombuffer(files[".shx"], ">u4", 2 * count, _HEADER).reshape(-1, 2).tolist()
    for number, (offset, length) in enumerate(index, 1):
        if files[".shp"][2 * offset + 4 : 2 * offset + 8] != length.to_bytes(4):
            raise damaged(source, f"the .shx and .shp files disagree on shape {number}")
    # A polygon of no rings takes 22 words.
    return np.array([length <= 22 for _, length in index], dtype=bool)


def _table_layout(table: bytes) -> tuple[int, ...]:
    """The number of rows of a .dbf file, the offset of the first, and their width."""
    return struct.unpack_from("<IHH", table.ljust(12, b"\0"), 4)


def _deletion_marks(files: Mapping[str, bytes]) -> bytes:
    table = files.get(".dbf", b"")
    rows, start, width = _table_layout(table)
    return table[start : start + rows * width : max(width, 1)]


def _encoding(files: Mapping[str, bytes]) -> str | None:
    """The encoding of the attributes, or None if the files declare one for GDAL to use."""
    table = files.get(".dbf", b"")
    if ".cpg" in files or table[29:30] not in (b"", b"\0"):
        return None
    try:
        table[_table_layout(table)[1] :].decode()
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _check_extent(source: str, shapes: Any, declared: tuple[float, ...]) -> None:
    points = shapely.get_coordinates(shapes)
    low, high = np.reshape(declared, (2, 2))
    slack = 1e-3 * (high - low)
    if any(declared) and ((points < low - slack) | (points > high + slack)).any():
        raise damaged(source, "a vertex lies outside the extent that its header declares")


def _check_geopackage(source: str, path: Path, layer: str | None) -> tuple[str, int]:
    """The name of the layer to read, and the number of its geometries."""
    try:
        with closing(sqlite3.connect(path)) as database:
            _check_schema(source, database)
            columns = _geometry_columns(source, database, polygons_only=layer is None)
            name = choose_layer(source, columns, layer)
            if not database.execute("SELECT 1 FROM pragma_table_info(?)", [name]).fetchall():
                raise InputError(
                    f"{source}: the layer '{name}' is a view or is missing, and only tables are "
                    "read. Export the layer to a file of its own."
                )
            column, table = (each.replace('"', '""') for each in (columns[name], name))
            return name, database.execute(f'SELECT count("{column}") FROM "{table}"').fetchone()[0]
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise damaged(source, str(error)) from None


def _check_schema(source: str, database: sqlite3.Connection) -> None:
    """Remove what would run as code: a view may never end, and a virtual table opens files."""
    database.execute("PRAGMA trusted_schema = OFF")
    database.execute("PRAGMA writable_schema = ON")
    database.execute("DELETE FROM sqlite_master WHERE type IN ('view', 'trigger') OR rootpage = 0")
    database.commit()
    database.execute("PRAGMA writable_schema = RESET")
    verdict = database.execute("PRAGMA quick_check(1)").fetchone()[0]
    if verdict != "ok":
        raise damaged(source, " ".join(verdict.split()))


def _geometry_columns(
    source: str, database: sqlite3.Connection, polygons_only: bool
) -> dict[str, str]:
    rows = database.execute(
        "SELECT table_name, column_name, geometry_type_name FROM gpkg_geometry_columns"
    ).fetchall()
    if not rows:
        raise InputError(f"{source} has no vector layer. Give a file that holds polygons.")
    areas = [row for row in rows if not str(row[2]).upper().endswith(("POINT", "STRING"))]
    return {str(row[0]): str(row[1]) for row in (areas if polygons_only and areas else rows)}


@contextmanager
def _rings_by_nesting() -> Iterator[None]:
    """GDAL would go by direction alone, and so fill the holes of a file that has all reversed."""
    option = "OGR_ORGANIZE_POLYGONS"
    before = pyogrio.get_gdal_config_option(option)
    pyogrio.set_gdal_config_options({option: "DEFAULT"})
    try:
        yield
    finally:
        pyogrio.set_gdal_config_options({option: before})


def _read(source: str, path: Path, **options: str | None) -> tuple[Any, Any, Any, Any]:
    """A layer's description, and its features' numbers, geometries and columns."""
    try:
        with warnings.catch_warnings(action="ignore"):
            meta, ids, blobs, columns = pyogrio.raw.read(
                path, force_2d=True, return_fids=True, datetime_as_string=True, **options
            )
    except Exception as error:  # a damaged file raises errors of many unrelated classes
        raise damaged(source, str(error).replace(str(path), Path(source).name)) from None
    return meta, ids, shapes_of(source, blobs), columns


def shapes_of(source: str, blobs: Any) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return shapely.from_wkb(blobs, on_invalid="fix")
    except (shapely.errors.ShapelyError, NotImplementedError) as error:
        raise damaged(source, str(error)) from None


def features_of(meta: Any, ids: Any, shapes: Any, columns: Any) -> list[Feature]:
    names = ["fid", *meta["fields"]]
    rows = zip(ids.tolist(), *(column.tolist() for column in columns), strict=True)
    return [
        Feature(f"feature {number}", dict(zip(names, row, strict=True)), _shapes(shape))
        for number, (row, shape) in enumerate(zip(rows, shapes, strict=True), 1)
    ]


def declared_crs(meta: Any) -> str | None:
    """Some formats must name a system, and have a name for none."""
    crs: str | None = meta["crs"]
    return None if crs is None or '["Undefined' in crs[:30] else crs


def _shapes(geometry: Any) -> list[Shape]:
    if geometry is None or geometry.is_empty:
        return []
    if isinstance(geometry, shapely.Polygon):
        return [[shapely.get_coordinates(ring) for ring in shapely.get_rings(geometry)]]
    if isinstance(geometry, shapely.MultiPolygon | shapely.GeometryCollection):
        return [shape for part in geometry.geoms for shape in _shapes(part)]
    return [geometry.geom_type]


def damaged(source: str, cause: str) -> InputError:
    return InputError(f"{source} is damaged or cut off: {cause}. Copy or export it again.")
