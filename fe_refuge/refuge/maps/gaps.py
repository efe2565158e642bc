"""Finds and closes the narrow gaps between and within the parts of a refuge.

The coast of a crack kills as surely as the open sea does, however narrow the crack is. Gaps are
what remains filled when the land is grown by half a width, and shrunk again.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fe_refuge.refuge.maps.libraries import maps_extra
from fe_refuge.refuge.maps.parts import clusters, unite
from fe_refuge.refuge.maps.projection import Projection, spelled

with maps_extra():
    import shapely

# As a fraction of the width. GEOS smooths a coast by a hundredth of the distance that it grows.
_SLACK = 0.02


@dataclass(frozen=True)
class Gap:
    polygon: shapely.Polygon
    enclosed: bool
    """Whether it is a whole hole."""
    shores: int
    """How many rings it lies between."""

    @property
    def length(self) -> float:
        return self.polygon.length / 2


def narrow_gaps(parts: Sequence[shapely.Polygon], width: float) -> list[Gap]:
    """The holes, straits and inlets that are narrower than `width`. A mere notch is none."""
    if not width > 0:
        return []
    land, slack = np.array(parts, dtype=object), _SLACK * width
    grown = _offset(land, width / 2 + slack / 4)
    groups = clusters(grown)
    joined = [shapely.union_all(grown[each]) for each in groups]
    closed = _offset(joined, -width / 2 - slack)
    pieces = shapely.get_parts(
        shapely.difference(closed, [shapely.multipolygons(land[each]) for each in groups])
    )
    return _beside(land, pieces[shapely.area(pieces) > 0], width)


def close_gaps(
    parts: Sequence[shapely.Polygon], width: float
) -> tuple[list[shapely.Polygon], list[Gap]]:
    """The parts with their narrow gaps filled, and those gaps. Other coasts stay as they are."""
    gaps = narrow_gaps(parts, width)
    if not gaps:
        return list(parts), gaps
    # A filling reaches into its shores, so that rounding leaves no hairline beside it.
    fillings = _offset([gap.polygon for gap in gaps], _SLACK * width / 4)
    mended = np.array(unite([*parts, *fillings]), dtype=object)
    changed = np.unique(shapely.STRtree(mended).query(fillings, predicate="intersects")[1])
    mended[changed] = [_tidied(part, width) for part in mended[changed]]
    return unite(mended), gaps


def cracks(parts: Sequence[shapely.Polygon], width: float, pinholes: bool) -> list[Gap]:
    """The narrow gaps that are long enough to matter, which a bay or a near miss is not."""
    # Growing a finely drawn coast by many of its edges is slow.
    detailed = shapely.get_num_coordinates(parts) > 1000
    land = np.where(detailed, shapely.simplify(parts, width / 20), np.array(parts, dtype=object))
    return [
        gap
        for gap in narrow_gaps(land.tolist(), width)
        if (gap.enclosed and pinholes) or gap.length > (3 if gap.shores > 1 else 10) * width
    ]


def described(gaps: Sequence[Gap], projection: Projection) -> str:
    """How many there are, and where the longest is in the file's coordinates."""
    holes = sum(gap.enclosed for gap in gaps)
    counts = {"gap": len(gaps) - holes, "hole": holes}
    kinds = [f"{count:,} {kind}{'s' * (count > 1)}" for kind, count in counts.items() if count]
    longest = max(gaps, key=lambda gap: gap.length).polygon.point_on_surface()
    place = spelled(projection.from_kilometres(longest.coords[0]))
    return f"{' and '.join(kinds)}{', the longest' * (len(gaps) > 1)} near {place}"


def in_metres(kilometres: float) -> str:
    return f"{1000 * kilometres:.3g} m" if kilometres < 0.999 else f"{kilometres:.3g} km"


def _offset(polygons: Any, distance: float) -> Any:
    """Mitres give corners back as they were, so parts that meet at a point stay apart."""
    return shapely.make_valid(
        shapely.buffer(polygons, distance, join_style="mitre"),
        method="structure",
        keep_collapsed=False,
    )


def _beside(land: Any, pieces: Any, width: float) -> list[Gap]:
    if not len(pieces):
        return []
    rings, owners = shapely.get_rings(land, return_index=True)
    near = _offset(pieces, _SLACK * width / 4)
    _, touched = shapely.STRtree(near).query(rings, predicate="intersects")
    shores = np.bincount(touched, minlength=len(pieces))
    holes = shapely.polygons(rings[np.diff(owners, prepend=-1) == 0])
    enclosed = np.zeros(len(pieces), dtype=bool)
    enclosed[shapely.STRtree(holes).query(near, predicate="covers")[0]] = True
    gaps = map(Gap, pieces, enclosed.tolist(), shores.tolist())
    return [
        gap
        for gap in gaps
        if gap.enclosed or gap.shores > 1 or (gap.shores and gap.length > 2 * width)
    ]


def _tidied(part: shapely.Polygon, width: float) -> shapely.Polygon:
    """Without the specks and the tiny steps that the ends of fillings leave."""
    rings = shapely.get_rings(part)
    open_holes = ~shapely.is_empty(shapely.buffer(shapely.polygons(rings[1:]), -width / 4))
    solid = shapely.Polygon(rings[0], rings[1:][open_holes])
    try:
        plain = shapely.remove_repeated_points(solid, 2 * _SLACK * width)
    except shapely.errors.GEOSException:  # a ring is as small as the steps
        return solid
    return plain if plain.is_valid and not plain.is_empty else solid
