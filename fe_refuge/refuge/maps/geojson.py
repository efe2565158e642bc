"""GeoJSON. GDAL is not used, as it skips malformed geometries and follows links to a CRS."""

import json
import re
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from fe_refuge.refuge.maps.features import (
    MAX_NESTING,
    Feature,
    Layer,
    Shape,
    choose_layer,
    decimal_comma,
    too_deep,
)
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import InputError
from fe_refuge.support.text import decode

_NO_AREA = ("Point", "MultiPoint", "LineString", "MultiLineString")
_VISIBLE = re.compile(r"\S")  # the record separators of a sequence count as blanks
_REMEDY = "Mend it, or export the file again as GeoJSON."


def read_geojson(source: str, data: bytes, layer: str | None) -> Layer:
    root = _parse(source, decode(data, Path(source)))
    if driver := _other_dialect(root):
        return _read_dialect(source, driver, root, layer)
    if not isinstance(root, dict) or "type" not in root:
        raise InputError(f'{source} is JSON but not GeoJSON: it has no "type". {_REMEDY}')
    if layer is not None:
        choose_layer(source, [str(root.get("name", Path(source).stem))], layer)
    items = _list(source, root, "features") if root["type"] == "FeatureCollection" else [root]
    features = [_feature(source, f"feature {n}", item) for n, item in enumerate(items, 1)]
    return Layer(features, _crs(source, root, items), degrees_by_default=True)


def _other_dialect(root: Any) -> str | None:
    """GDAL's driver for JSON that holds polygons in another way."""
    match root:
        case {"type": "Topology", "objects": _}:
            return "TopoJSON"
        case {"features": [{"geometry": {"rings": _}}, *_]} | {"features": _, "geometryType": _}:
            return "ESRIJSON"
    return None


def _read_dialect(source: str, driver: str, root: dict[str, Any], layer: str | None) -> Layer:
    from fe_refuge.refuge.maps.otherfiles import read_with_gdal

    if root.get("exceededTransferLimit"):
        raise InputError(
            f"{source} is only a page of a longer answer from a server, so features are missing. "
            "Download the whole layer, or ask for only the features of the refuge."
        )
    # GDAL knows a dialect by the first members.
    first = (
        {"type": "Topology"} if driver == "TopoJSON" else {"geometryType": "esriGeometryPolygon"}
    )
    if driver == "ESRIJSON" and layer is not None:
        choose_layer(source, [Path(source).stem], layer)
        layer = None
    data = json.dumps(first | root).encode()
    return read_with_gdal(source, driver, "layer.json", {"layer.json": data}, layer)


def _values(text: str) -> Any:
    """One JSON value, or a collection of the features that follow one another in a sequence."""
    decoder = json.JSONDecoder(object_pairs_hook=_members, strict=False)
    values: list[Any] = []
    end = _after_blanks(text, 0)
    while end < len(text) or not values:
        if values and not (isinstance(values[0], dict) and text[end] == "{"):
            raise json.JSONDecodeError("Extra data", text, end)
        value, end = decoder.raw_decode(text, end)
        values.append(value)
        end = _after_blanks(text, end)
    return values[0] if len(values) == 1 else {"type": "FeatureCollection", "features": values}


def _after_blanks(text: str, start: int) -> int:
    found = _VISIBLE.search(text, start)
    return found.start() if found else len(text)


def _parse(source: str, text: str) -> Any:
    try:
        return _values(text)
    except RecursionError:
        raise too_deep(source) from None
    except json.JSONDecodeError as error:
        place = f"{source}, line {error.lineno}, column {error.colno}"
        # The zero that may follow a decimal comma is not valid JSON.
        if re.fullmatch(r"\d,0\d", text[error.pos - 3 : error.pos + 1]):
            raise decimal_comma(place, repr(text[error.pos - 8 : error.pos + 8])) from None
        cause = "the file is cut off" if error.pos >= len(text.rstrip()) else error.msg
        raise InputError(f"{place}: this is not valid JSON ({cause}). {_REMEDY}") from None
    except ValueError as error:
        raise InputError(f"{source}: {error}. {_REMEDY}") from None


def _members(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """An object. JSON parsers keep only the last of two equal keys, which would lose polygons."""
    members = dict(pairs)
    if len(members) < len(pairs):
        for key in ("features", "geometry", "geometries", "coordinates", "crs"):
            if any(name == key and value != members[key] for name, value in pairs):
                raise ValueError(f'an object has "{key}" twice')
    return members


def _crs(source: str, root: dict[str, Any], items: list[Any]) -> str | None:
    """The 2008 standard lets the collection, a feature or a geometry declare the system."""
    owners = [root, *items, *(item.get("geometry") for item in items)]
    names = {_crs_name(each["crs"]) for each in owners if each and each.get("crs")}
    if len(names) > 1:
        raise InputError(
            f"{source} declares several coordinate systems: {', '.join(sorted(names))}. "
            "Export it again in one."
        )
    return names.pop() if names else None


def _crs_name(member: Any) -> str:
    match member:
        case {"properties": {"name": name}}:
            return str(name)
        case {"properties": {"code": code}}:
            return f"EPSG:{code}"
    return str(member)


def _feature(source: str, place: str, item: Any) -> Feature:
    where = f"{source}, {place}"
    if not isinstance(item, dict) or item.get("type") != "Feature":
        return Feature(place, {}, _shapes(where, item, 0))
    if "geometry" not in item:
        raise InputError(f'{where} has no "geometry". {_REMEDY}')
    attributes = {"id": item["id"]} if "id" in item else {}
    if isinstance(item.get("properties"), dict):
        attributes |= item["properties"]
    geometry = item["geometry"]
    return Feature(place, attributes, [] if geometry is None else _shapes(where, geometry, 0))


def _shapes(where: str, geometry: Any, depth: int) -> list[Shape]:
    if depth > MAX_NESTING:
        raise too_deep(where)
    kind = geometry.get("type") if isinstance(geometry, dict) else None
    if kind in _NO_AREA:
        return [str(kind)]
    if kind == "GeometryCollection":
        members = _list(where, geometry, "geometries")
        return [shape for each in members for shape in _shapes(where, each, depth + 1)]
    if kind not in ("Polygon", "MultiPolygon"):
        raise InputError(f"{where}: {kind!r:.40} is not a type of GeoJSON geometry. {_REMEDY}")
    coordinates = _list(where, geometry, "coordinates")
    polygons = [coordinates] if kind == "Polygon" else coordinates
    if not all(isinstance(polygon, list) for polygon in polygons):
        raise _misnested(where)
    return [
        [_ring(f"{where}, ring {n}", ring) for n, ring in enumerate(polygon, 1)]
        for polygon in polygons
    ]


def _ring(where: str, positions: Any) -> Floats:
    if not isinstance(positions, list) or set(map(type, positions)) - {list}:
        raise _misnested(where)
    lengths = set(map(len, positions))
    if len(lengths) > 1 or lengths - {2, 3} or _has_other_than_numbers(positions):
        for position in positions:
            _check_position(where, position, mixed=len(lengths) > 1)
    try:
        return np.array([position[:2] for position in positions], dtype=float).reshape(-1, 2)
    except OverflowError:
        raise InputError(f"{where}: a coordinate is too large. {_REMEDY}") from None


def _has_other_than_numbers(positions: list[list[Any]]) -> bool:
    return bool(set(map(type, chain.from_iterable(positions))) - {int, float})


def _check_position(where: str, position: list[Any], mixed: bool) -> None:
    if any(isinstance(value, list) for value in position):
        raise _misnested(where)
    # [12,5, 47,25] is valid JSON, and would pass for x, y, a height and a measure.
    whole = all(type(value) is int for value in position)
    split = whole and len(position) > (2 if mixed else 3) and any(position[2:])
    if split or any(isinstance(each, str) and re.search(r"\d,\d", each) for each in position):
        raise decimal_comma(where, f"{position!r:.60}")
    if not 2 <= len(position) <= 4 or _has_other_than_numbers([position[:2]]):
        raise InputError(
            f"{where}: the position {position!r:.60} is not two or three numbers. "
            "Write it as [x, y], with no quotes."
        )


def _list(where: str, owner: dict[str, Any], key: str) -> list[Any]:
    if not isinstance(owner.get(key), list):
        raise InputError(f'{where} has no list of "{key}". {_REMEDY}')
    return owner[key]


def _misnested(where: str) -> InputError:
    return InputError(
        f"{where}: the coordinates have the wrong number of brackets. "
        "A Polygon has [[[x, y], ...]], and a MultiPolygon one level more."
    )
