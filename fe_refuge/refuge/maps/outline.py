"""A refuge from a map file, as polygons in kilometres."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fe_refuge.refuge.geometry import norm
from fe_refuge.refuge.maps.features import (
    Feature,
    Layer,
    Selection,
    check_polygons,
    choose_features,
    region_names,
)
from fe_refuge.refuge.maps.flattening import flatten
from fe_refuge.refuge.maps.formats import INSIDE
from fe_refuge.refuge.maps.landscape import landscape
from fe_refuge.refuge.maps.libraries import shapely
from fe_refuge.refuge.maps.parts import assemble, unite, valid
from fe_refuge.refuge.maps.projection import DEGREES, EARTH_RADIUS, Projection, convert, spelled
from fe_refuge.refuge.maps.rings import Rings
from fe_refuge.refuge.maps.sources import read_layer
from fe_refuge.refuge.maps.systems import settle_crs
from fe_refuge.refuge.maps.zones import Claims, Zones
from fe_refuge.support.arrays import Ints
from fe_refuge.support.errors import InputError

_NOTABLE_DISTORTION = 1e-3


@dataclass(frozen=True)
class Outline:
    polygons: tuple[shapely.Polygon, ...]
    """One valid polygon for each separate part, in kilometres, largest first."""
    projection: Projection
    """Centred on the centroid of all the file's polygons."""
    warnings: tuple[str, ...] = ()
    """What was mended, assumed or left out, as sentences."""
    zones: tuple[Zones, ...] = ()
    """The regions of each part. None are given if all is "inside"."""

    @property
    def regions(self) -> tuple[str, ...]:
        return tuple(sorted({name for zones in self.zones for name in zones})) or (INSIDE,)

    @property
    def holes(self) -> int:
        return int(shapely.get_num_interior_rings(self.polygons).sum())

    def zones_of(self, index: int) -> Zones:
        return self.zones[index] if self.zones else {INSIDE: self.polygons[index]}

    def sizes(self, divided: bool) -> list[tuple[float, float, int]]:
        """Each part's area, and the length and vertices of its coast, and borders if `divided`."""

        def size(index: int, part: shapely.Polygon) -> tuple[float, float, int]:
            # The zones have each border twice, and the coast once.
            shapes = [part, *(self.zones_of(index).values() if divided else [part])]
            vertices = int(shapely.get_num_coordinates(shapes).sum()) // 2
            return part.area, float(shapely.length(shapes).sum()) / 2, vertices

        return [size(*each) for each in enumerate(self.polygons)]


def read_outline(
    path: str | Path,
    *,
    crs: str | None = None,
    select: Selection | None = None,
    layer: str | None = None,
    snap: float | None = None,
    buffer: float | None = None,
    regions: str | None = None,
) -> Outline:
    """The polygons of a map file. The options are the keys of [refuge]."""
    content = read_layer(Path(path), layer)
    features, unmatched = choose_features(str(path), content.features, select or {})
    chosen = replace(content, features=features, warnings=(*content.warnings, *unmatched))
    return outline_of(str(path), chosen, crs=crs, snap=snap, buffer=buffer, regions=regions)


def outline_of(
    source: str,
    layer: Layer,
    *,
    crs: str | None = None,
    snap: float | None = None,
    buffer: float | None = None,
    regions: str | None = None,
) -> Outline:
    """The refuge that all the features of `layer` make. Messages call it `source`."""
    omissions = check_polygons(source, layer.features)
    names = None if regions is None else region_names(source, layer.features, regions)
    rings, owners, features = _gather(source, layer.features)
    system, doubts = settle_crs(source, layer, crs, rings.points)
    rings, first = flatten(source, rings, system)
    try:
        places = [f"{source}, {layer.features[each].place}" for each in features]
        polygons, kept, repairs = assemble(rings, owners, places, first)
        parts, projection = _centred(source, unite(polygons), first)
        named = None
        if names is not None:
            # United afresh, so that the coast runs along the polygons' edges in the new plane too.
            named = Claims(
                _carried(polygons, first, projection), [names[i] for i in features[kept]]
            )
            parts = unite(named.polygons)
        land, zones, remarks = landscape(source, parts, named, snap, buffer or 0.0, projection)
    except shapely.errors.GEOSException as error:
        raise InputError(
            f"{source}: its polygons cannot be united ({error}). Repair them in a GIS "
            "(in QGIS, Fix Geometries)."
        ) from None
    warnings = (*layer.warnings, *omissions, *doubts, *repairs, *remarks)
    return Outline(land, projection, (*warnings, *_distortion(source, land)), zones)


def _gather(source: str, features: Sequence[Feature]) -> tuple[Rings, Ints, Ints]:
    """All the rings, the polygon that owns each ring, and the feature of each polygon."""
    polygons = [polygon for feature in features for polygon in feature.polygons]
    feature_of = np.repeat(np.arange(len(features)), [len(each.polygons) for each in features])
    loops = [ring for polygon in polygons for ring in polygon]
    owners = np.repeat(np.arange(len(polygons)), [len(polygon) for polygon in polygons])
    points = np.concatenate(loops)
    ring = np.repeat(np.arange(len(loops)), [len(loop) for loop in loops])
    for index in np.flatnonzero(~(np.abs(points) < 1e12).all(axis=1))[:1]:
        place = features[feature_of[owners[ring[index]]]].place
        raise InputError(
            f"{source}, {place}: {spelled(points[index])} is no point on a map. "
            "Mend that vertex, or export the file again."
        )
    rings = Rings(points, ring).distinct()
    if len(rings.points) < 3:
        raise _no_area(source)
    return rings, owners, feature_of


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
    return unite(_carried(parts, old, new)), new


def _carried(polygons: Any, old: Projection, new: Projection) -> Any:
    return valid(shapely.transform(polygons, lambda xy: convert(xy, old.plane, new.plane)))


def _distortion(source: str, parts: Sequence[shapely.Polygon]) -> list[str]:
    radius = float(norm(shapely.get_coordinates(parts)).max())
    # Lengths at 2 R sin(c/2) from the centre are stretched by sec(c/2).
    distortion = 1 / np.sqrt(1 - (radius / (2 * EARTH_RADIUS)) ** 2) - 1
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
