"""KML. GDAL is not used, as it misreads decimal commas and skips malformed rings."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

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

_NO_AREA = ("Point", "LineString", "LinearRing", "Track", "MultiTrack", "Model")
_REMEDY = "Mend it, or export the file again as KML."


def read_kml(source: str, data: bytes, layer: str | None) -> Layer:
    root = _parse(source, decode(data, Path(source)))
    features = {
        mark: _feature(source, f"placemark {n}", mark)
        for n, mark in enumerate(root.iter("Placemark"), 1)
    }
    marks = _marks_of_layer(source, root, features, layer)
    links = [
        Feature("a link", {}, ["NetworkLink (never followed)"]) for _ in root.iter("NetworkLink")
    ]
    return Layer([features[mark] for mark in marks] + links, None, degrees_by_default=True)


def _parse(source: str, text: str) -> Element:
    """The document's tree, with no namespaces in its tags."""
    if "<!ENTITY" in text:
        raise InputError(f"{source} declares XML entities, which KML does not use. {_REMEDY}")
    try:
        root = fromstring(text.lstrip())
    except ParseError as error:
        raise InputError(f"{source} is cut off or is not XML ({error}). {_REMEDY}") from None
    level = [root]
    for _ in range(MAX_NESTING):
        for element in level:
            element.tag = element.tag.rpartition("}")[2]
        level = [child for element in level for child in element]
    if level:
        raise too_deep(source)
    return root


def _marks_of_layer(
    source: str, root: Element, features: dict[Element, Feature], layer: str | None
) -> list[Element]:
    """Folders are layers. Each includes those within it, and the document includes them all."""
    folders = [each for each in root.iter() if each.tag in ("Document", "Folder")]
    filled = [
        folder
        for folder in folders
        if any(features[mark].polygons for mark in folder.findall("Placemark"))
    ]
    if layer is None and len(filled) <= 1:
        return list(features)
    layers: dict[str, list[Element]] = {}
    for folder in folders:
        name = folder.findtext("name", "").strip() or folder.tag
        layers.setdefault(name, []).extend(folder.iter("Placemark"))
    return list(dict.fromkeys(layers[choose_layer(source, layers, layer)]))


def _feature(source: str, place: str, mark: Element) -> Feature:
    attributes = {key: mark.findtext(key) for key in ("name", "description")}
    attributes["Name"] = attributes["name"]  # as GDAL and QGIS show it
    attributes |= {each.get("name", ""): each.findtext("value") for each in mark.iter("Data")}
    attributes |= {each.get("name", ""): each.text for each in mark.iter("SimpleData")}
    return Feature(place, attributes, list(_shapes(f"{source}, {place}", mark)))


def _shapes(where: str, parent: Element) -> Iterator[Shape]:
    for element in parent:
        if element.tag == "Polygon":
            yield _polygon(where, element)
        elif element.tag in _NO_AREA:
            yield element.tag
        else:
            yield from _shapes(where, element)


def _polygon(where: str, polygon: Element) -> list[Floats]:
    outer = polygon.findall("outerBoundaryIs/LinearRing/coordinates")
    rings = outer + polygon.findall("innerBoundaryIs/LinearRing/coordinates")
    if len(outer) != 1 or len(rings) != len(polygon.findall(".//coordinates")):
        raise InputError(
            f"{where}: a Polygon needs one outerBoundaryIs, and its other rings in "
            f"innerBoundaryIs. {_REMEDY}"
        )
    return [_ring(where, "".join(ring.itertext())) for ring in rings]


def _ring(where: str, text: str) -> Floats:
    tuples = re.sub(" ?, ?", ",", " ".join(text.split())).split()
    return np.array([_position(where, each) for each in tuples]).reshape(-1, 2)


def _position(where: str, text: str) -> tuple[float, float]:
    values = text.split(",")
    if len(values) > 3 and "." not in text:
        raise decimal_comma(where, repr(text[:60]))
    try:
        if len(values) in (2, 3):
            return float(values[0]), float(values[1])
    except ValueError:
        pass
    raise InputError(
        f"{where}: {text[:60]!r} is not a position. Write longitude,latitude or "
        "longitude,latitude,height, with spaces between positions."
    )
