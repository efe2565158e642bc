"""From rings in the plane to the valid, separate parts of a refuge."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from fe_refuge.refuge.maps.libraries import shapely
from fe_refuge.refuge.maps.projection import DEGREES, Projection, convert, spelled
from fe_refuge.refuge.maps.rings import Rings, extent
from fe_refuge.support.arrays import Ints
from fe_refuge.support.errors import InputError
from fe_refuge.support.indices import components

_NOISE = 1e-8  # lengths below this fraction of the refuge's width are rounding errors
_MAX_WARNINGS = 5


def assemble(
    rings: Rings, owners: Ints, places: Sequence[str], projection: Projection
) -> tuple[Any, Ints, list[str]]:
    """An array of valid polygons, their numbers in `owners`, and warnings of what was mended.

    `owners` gives the polygon of each ring, and `places` names each polygon.
    """
    rings = rings.distinct(_NOISE * extent(rings.points))
    whole = np.bincount(rings.ring, minlength=len(owners)) >= 3
    warnings = [
        f"{places[owner]}: a ring with fewer than three vertices was left out."
        for owner in owners[~whole]
    ]
    whole &= whole[np.searchsorted(owners, owners)]  # holes go with their outer ring
    if not whole.any():
        return np.array([], dtype=object), owners[:0], warnings
    rings = rings.only(whole[rings.ring])
    loops = shapely.linearrings(rings.points, indices=np.cumsum(whole)[rings.ring] - 1)
    kept, indices = np.unique(owners[whole], return_inverse=True)
    polygons = np.asarray(shapely.polygons(loops, indices=indices))
    for index in np.flatnonzero(~shapely.is_valid(polygons)):
        polygons[index], notes = _mend(places[kept[index]], polygons[index], projection)
        warnings += notes
    if len(warnings) > _MAX_WARNINGS:
        more = len(warnings) - _MAX_WARNINGS
        warnings[_MAX_WARNINGS:] = [f"{more:,} more rings were mended in such ways."]
    return polygons, kept, warnings


def unite(polygons: Any) -> list[shapely.Polygon]:
    """The separate parts that the polygons cover, largest first, with no slivers."""
    pieces = shapely.get_parts(valid(polygons))
    pieces = pieces[~shapely.is_empty(pieces)]
    if not len(pieces):
        return []
    noise = _NOISE * extent(shapely.total_bounds(pieces).reshape(2, 2))
    parts = shapely.get_parts([_union(pieces[each]) for each in clusters(pieces)])
    solid = [_without_slivers(part, noise) for part in parts[_is_wide(parts, noise)]]
    return sorted(shapely.normalize(solid), key=lambda part: -part.area) if solid else []


def clusters(polygons: Any) -> list[Ints]:
    """The groups of polygons that meet. Uniting each by itself keeps an archipelago quick."""
    pairs = shapely.STRtree(polygons).query(polygons, predicate="intersects")
    labels = components(len(polygons), *pairs)
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _union(polygons: Any) -> Any:
    if len(polygons) == 1:
        return polygons[0]
    apart = shapely.multipolygons(polygons)
    return apart if apart.is_valid else shapely.union_all(polygons)


def valid(polygons: Any) -> Any:
    polygons = np.array(polygons, dtype=object)
    broken = ~shapely.is_valid(polygons)
    polygons[broken] = shapely.make_valid(
        polygons[broken], method="structure", keep_collapsed=False
    )
    return polygons


def _mend(place: str, polygon: shapely.Polygon, projection: Projection) -> tuple[Any, list[str]]:
    """All that the outer ring encloses, less the holes."""
    (mended,) = valid([polygon])
    reason, *point = re.split(r"[\[ ](?=-?\d)|\]", shapely.is_valid_reason(polygon))[:3]
    fault = np.array(point, dtype=float)
    near = f"near {spelled(projection.from_kilometres(fault))}"
    if reason == "Holes are nested" or (mended.is_empty and polygon.interiors):
        raise InputError(
            f"{place}: a hole encloses another ring of its polygon, {near}. Put the outer ring "
            "first, and give an island in a hole as a polygon of its own."
        )
    if reason == "Hole lies outside shell":
        return mended, [f"{place}: a hole outside its polygon, {near}, was taken as a part."]
    if mended.is_empty:
        return mended, [f"{place}: a ring that encloses no area, {near}, was left out."]
    longitude, latitude = np.abs(convert(fault, projection.plane, DEGREES))
    if longitude > 180 - 1e-5 or latitude > 90 - 1e-5:
        return mended, []  # a cut along the antimeridian is no fault
    return mended, [
        f"{place}: the coast touches or crosses itself {near}. All that it encloses was kept."
    ]


def _is_wide(polygons: Any, noise: float) -> Any:
    return shapely.area(polygons) > noise * shapely.length(polygons)


def _without_slivers(part: shapely.Polygon, noise: float) -> shapely.Polygon:
    if not part.interiors:
        return part
    rings = shapely.get_rings(part)
    return shapely.Polygon(rings[0], rings[1:][_is_wide(shapely.polygons(rings[1:]), noise)])
