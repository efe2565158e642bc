"""A refuge from a map file, as polygons in kilometres."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fe_refuge.refuge.geometry import norm
from fe_refuge.refuge.maps.features import (
    Feature,
    Selection,
    check_polygons,
    choose_features,
)
from fe_refuge.refuge.maps.flattening import flatten
from fe_refuge.refuge.maps.libraries import maps_extra
from fe_refuge.refuge.maps.parts import assemble, unite
from fe_refuge.refuge.maps.projection import (
    DEGREES,
    Projection,
    convert,
    length_distortion,
    spelled,
)
from fe_refuge.refuge.maps.rings import Rings
from fe_refuge.refuge.maps.sources import read_layer
from fe_refuge.refuge.maps.systems import settle_crs
from fe_refuge.support.arrays import Ints
from fe_refuge.support.errors import InputError

with maps_extra():
    import shapely

_NOTABLE_DISTORTION = 1e-3


@dataclass(frozen=True)
class Outline:
    polygons: tuple[shapely.Polygon, ...]
    """One valid polygon for each separate part, in kilometres, largest first."""
    projection: Projection
    """Centred on the centroid of all the parts."""
    warnings: tuple[str, ...] = ()
    """What was mended, assumed or left out, as sentences."""


def read_outline(
    path: str | Path,
    *,
    crs: str | None = None,
    select: Selection | None = None,
    layer: str | None = None,
) -> Outline:
    """The polygons of a GeoJSON, Shapefile, GeoPackage or KML file, zipped or not.

    `crs` overrides the file's coordinate system, `select` keeps the features that have all the
    given attribute values, and `layer` names one of several layers.
    """
    source = str(path)
    content = read_layer(Path(path), layer)
    features = choose_features(source, content.features, select or {})
    omissions = check_polygons(source, features)
    rings, owners, places = _gather(source, features)
    system, doubts = settle_crs(source, content, crs, rings.points)
    rings, projection = flatten(source, rings, system)
    try:
        polygons, repairs = assemble(rings, owners, places, projection)
        parts, projection = _centred(source, unite(polygons), projection)
    except shapely.errors.GEOSException as error:
        raise InputError(
            f"{source}: its polygons cannot be united ({error}). Repair them in a GIS "
            "(in QGIS, Fix Geometries)."
        ) from None
    warnings = (*omissions, *doubts, *repairs, *_distortion(source, parts))
    return Outline(tuple(parts), projection, warnings)


def _gather(source: str, features: Sequence[Feature]) -> tuple[Rings, Ints, list[str]]:
    """All the rings, the polygon that owns each ring, and the place of each polygon."""
    polygons = [polygon for feature in features for polygon in feature.polygons]
    places = [f"{source}, {feature.place}" for feature in features for _ in feature.polygons]
    loops = [ring for polygon in polygons for ring in polygon]
    owners = np.repeat(np.arange(len(polygons)), [len(polygon) for polygon in polygons])
    points = np.concatenate(loops)
    ring = np.repeat(np.arange(len(loops)), [len(loop) for loop in loops])
    for index in np.flatnonzero(~(np.abs(points) < 1e12).all(axis=1))[:1]:
        raise InputError(
            f"{places[owners[ring[index]]]}: {spelled(points[index])} is no point on a map. "
            "Mend that vertex, or export the file again."
        )
    rings = Rings(points, ring).distinct()
    if len(rings.points) < 3:
        raise _no_area(source)
    return rings, owners, places


def _centred(
    source: str, parts: list[shapely.Polygon], old: Projection
) -> tuple[list[shapely.Polygon], Projection]:
    """Move the centre to the centroid, which does not depend on how the file cuts the refuge up."""
    if not parts:
        raise _no_area(source)
    centroid = shapely.MultiPolygon(parts).centroid.coords[0]
    longitude, latitude = convert(centroid, old.plane, DEGREES).round(6).tolist()
    if abs(latitude) > 89.999:
        longitude, latitude = 0.0, float(np.copysign(90, latitude))
    new = Projection(old.crs, longitude, latitude)
    return unite(shapely.transform(parts, lambda xy: convert(xy, old.plane, new.plane))), new


def _distortion(source: str, parts: list[shapely.Polygon]) -> list[str]:
    radius = float(norm(shapely.get_coordinates(parts)).max())
    distortion = length_distortion(radius)
    if distortion <= _NOTABLE_DISTORTION:
        return []
    return [
        f"{source} reaches {radius:,.0f} km from its centre, where the flat map distorts lengths "
        f"by {distortion:.2%}. Areas are exact, but the action may be off by a like fraction."
    ]


def _no_area(source: str) -> InputError:
    return InputError(
        f"{source}: its polygons enclose no area. A ring needs three vertices that are not in line."
    )
