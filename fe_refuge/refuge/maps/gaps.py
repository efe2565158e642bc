"""Finds and closes the narrow gaps between and within the parts of a refuge.

The coast of a crack kills as surely as the open sea does, however narrow the crack is. Gaps are
what remains filled when the land is grown by half a width, and shrunk again.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fe_refuge.refuge.maps.libraries import shapely
from fe_refuge.refuge.maps.parts import clusters, unite
from fe_refuge.refuge.maps.projection import Projection, spelled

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
    # A mosaic has thousands of slivers. Leaving their rings out is far quicker than filling them.
    solid, slivers = _without_holes(parts, width)
    land = unite(solid) if slivers else list(parts)
    gaps = narrow_gaps(land, width)
    return _filled(land, gaps, width) if gaps else land, [*slivers, *gaps]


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


def _without_holes(parts: Sequence[shapely.Polygon], width: float) -> tuple[Any, list[Gap]]:
    """The parts without the holes that are narrower than `width` throughout, and those holes."""
    rings, owners = shapely.get_rings(parts, return_index=True)
    inner = np.flatnonzero(np.diff(owners, prepend=-1) == 0)
    holes = shapely.polygons(rings[inner])
    # No hole is narrower than twice its area over its perimeter.
    narrow = 2 * shapely.area(holes) < width * shapely.length(holes)
    narrow[narrow] = shapely.is_empty(shapely.buffer(holes[narrow], -width / 2))
    solid = shapely.polygons(
        np.delete(rings, inner[narrow]), indices=np.delete(owners, inner[narrow])
    )
    return solid, [Gap(hole, True, 1) for hole in holes[narrow]]


def _filled(
    parts: Sequence[shapely.Polygon], gaps: Sequence[Gap], width: float
) -> list[shapely.Polygon]:
    # A filling reaches into its shores, so that rounding leaves no hairline beside it.
    fillings = _offset([gap.polygon for gap in gaps], _SLACK * width / 4)
    united, _ = _without_holes(unite([*parts, *fillings]), width / 2)
    changed = np.unique(shapely.STRtree(fillings).query(united, predicate="intersects")[0])
    united[changed] = [_without_steps(part, 2 * _SLACK * width) for part in united[changed]]
    return unite(united)


def _without_steps(part: shapely.Polygon, length: float) -> shapely.Polygon:
    """The ends of fillings leave tiny edges, which would ask for tiny cells."""
    try:
        plain = shapely.remove_repeated_points(part, length)
    except shapely.errors.GEOSException:  # a ring is as small as the steps
        return part
    return plain if plain.is_valid and not plain.is_empty else part
