"""Divides each part of a refuge into regions, which meet along the very same edges."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fe_refuge.refuge.maps.formats import OUTSIDE
from fe_refuge.refuge.maps.libraries import shapely
from fe_refuge.refuge.maps.parts import unite
from fe_refuge.refuge.maps.rings import extent
from fe_refuge.support.arrays import Floats, Ints

# As fractions of a part's width: the grid on which borders meet, and the least bend that is kept.
_GRID, _BEND = 1e-8, 1e-4
_ARC_STEPS = 32  # to a quarter of a circle, whose area is then 0.04% short
_CLAIMS_IN_A_TILE = 100

type Zones = Mapping[str, Any]
"""The polygon or multipolygon of each region in one part."""


@dataclass(frozen=True)
class Claims:
    """Polygons that may overlap, each with a region's name. The first to cover a place has it."""

    polygons: Any
    names: Sequence[str]


def surroundings(parts: Sequence[shapely.Polygon], distance: float) -> list[shapely.Polygon]:
    """All that is within `distance` of the parts, as separate parts."""
    grown = shapely.buffer(parts, distance, quad_segs=_ARC_STEPS)
    # Each slight bend of a coast gives a tiny edge, which would ask for tiny cells.
    return unite(shapely.simplify(grown, 1e-4 * distance))


def claims_of(named: Claims, gaps: Sequence[Any], snap: float) -> Claims:
    """A core zone comes before its park, and a closed gap goes to the polygons beside it."""
    order = np.argsort(shapely.area(named.polygons), kind="stable")
    polygons, names = named.polygons[order], [named.names[each] for each in order]
    beside = np.unique(shapely.STRtree(polygons).query(_array(gaps), "dwithin", snap / 10)[1])
    grown = shapely.buffer(polygons[beside], snap, join_style="mitre")
    return Claims(np.concatenate([polygons, grown]), [*names, *(names[each] for each in beside)])


def contested(named: Claims, snap: float) -> list[tuple[str, str]]:
    """The regions of each two polygons that differ in region and overlap by more than slivers."""
    polygons, names, labels = named.polygons, named.names, np.array(named.names)
    first, second = shapely.STRtree(polygons).query(polygons, predicate="intersects")
    rivals = labels[first] < labels[second]
    first, second = first[rivals], second[rivals]
    shared = shapely.buffer(shapely.intersection(polygons[first], polygons[second]), -snap / 2)
    wide = ~shapely.is_empty(shared)
    return [(names[i], names[j]) for i, j in zip(first[wide], second[wide], strict=True)]


def divide(
    parts: Sequence[shapely.Polygon], land: Sequence[shapely.Polygon], claims: Claims, snap: float
) -> list[tuple[shapely.Polygon, Zones]]:
    """Each part with its zones, largest first. What is not `land` is the region "outside"."""
    islands = _array(land)
    claimed, owned = _within(parts, claims.polygons), _within(parts, islands)
    divided: list[tuple[shapely.Polygon, Zones]] = []
    for part, near, own in zip(parts, claimed, owned, strict=True):
        local = Claims(claims.polygons[near], [claims.names[each] for each in near])
        if len(set(local.names)) == 1 and parts is land:
            divided.append((part, {local.names[0]: part}))
        else:
            divided += _by_part(_zones(part, islands[own], local, snap))
    return sorted(divided, key=lambda each: -each[0].area)


def simplified(zones: Zones, deviation: float) -> Zones:
    """Without the bends of less area than `deviation` squared. Neighbours keep one border."""
    plain = shapely.coverage_simplify(list(zones.values()), deviation)
    return dict(zip(zones, plain, strict=True)) if shapely.is_valid(plain).all() else zones


def coast_of(zones: Zones) -> Any:
    """The zones as one, with a vertex wherever a border meets the coast."""
    return shapely.coverage_union_all(list(zones.values()))


def borders_of(zones: Zones) -> Floats:
    """The edges that two zones share, as (edges, ends, 2)."""
    rings = shapely.get_rings(shapely.get_parts(list(zones.values())))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    places, numbers = np.unique(points, axis=0, return_inverse=True)
    edges = np.sort(np.column_stack([numbers[:-1], numbers[1:]])[ring[:-1] == ring[1:]])
    distinct, counts = np.unique(edges[edges[:, 0] != edges[:, 1]], axis=0, return_counts=True)
    return places[distinct[counts > 1]]


def members_of(zones: Zones, points: Floats) -> dict[str, Ints]:
    """The points in each zone."""
    holder = _first_holders(_array(zones.values()), shapely.points(points), nearest=True)
    return {name: np.flatnonzero(holder == index) for index, name in enumerate(zones)}


def _within(parts: Sequence[shapely.Polygon], polygons: Any) -> list[Ints]:
    """For each part, the polygons that meet it, in their order."""
    part, polygon = shapely.STRtree(polygons).query(parts, predicate="intersects")
    order = np.lexsort((polygon, part))
    return np.split(polygon[order], np.searchsorted(part[order], np.arange(1, len(parts))))


def _zones(part: shapely.Polygon, land: Any, claims: Claims, snap: float) -> Zones:
    """Cut the part along every ring, and join the faces of each region again."""
    width = extent(np.reshape(part.bounds, (2, 2)))
    grid = 2.0 ** np.floor(np.log2(_GRID * width))
    if len(claims.names) > _CLAIMS_IN_A_TILE and len(set(claims.names)) > 1:
        claims = _settled(claims, grid)
    rings = shapely.get_rings(shapely.get_parts([*land, *claims.polygons]))
    faces, marks = _faces(part, rings, grid)
    on_land = _first_holders(land, marks) >= 0
    names = np.full(len(faces), OUTSIDE, dtype=object)
    claimants = _first_holders(claims.polygons, marks[on_land], nearest=True)
    names[on_land] = [claims.names[each] for each in claimants]
    # The cuts leave specks and needless vertices, which would ask for tiny cells.
    detail = min(snap / 2, _BEND * width)
    return simplified(_without_specks(_joined(faces, names), detail**2), detail)


def _faces(whole: shapely.Polygon, cuts: Any, grid: float) -> tuple[Any, Any]:
    """The pieces into which the lines `cuts` divide the whole, and a point in each."""
    lines = shapely.union_all([*shapely.get_rings(whole), *cuts], grid_size=grid)
    faces = shapely.get_parts(shapely.polygonize([lines]))
    marks = shapely.point_on_surface(faces)
    kept = _first_holders(_array([whole]), marks) == 0
    return faces[kept], marks[kept]


def _settled(claims: Claims, grid: float) -> Claims:
    """The same claims with no overlaps, settled tile by tile.

    Parcels that were drawn apart cross in tens of slivers each, and the cost of cutting them all
    at once grows faster than their number.
    """
    pieces, owners = shapely.get_parts(claims.polygons, return_index=True)
    rings, tree, names = shapely.boundary(pieces), shapely.STRtree(pieces), _array(claims.names)
    settled: list[tuple[str, Any]] = []
    for tile in _tiles(shapely.total_bounds(pieces), len(pieces) / _CLAIMS_IN_A_TILE):
        near = np.sort(tree.query(tile))
        # The cuts must cross the tile's edge, and not just end on it.
        cuts = shapely.clip_by_rect(rings[near], *tile.buffer(100 * grid).bounds)
        faces, marks = _faces(tile, cuts, grid)
        holders = _first_holders(pieces[near], marks)
        settled += _joined(faces[holders >= 0], names[owners[near[holders[holders >= 0]]]]).items()
    return Claims(_array(each for _, each in settled), [name for name, _ in settled])


def _tiles(bounds: Floats, count: float) -> list[shapely.Polygon]:
    steps = int(np.ceil(np.sqrt(count)))
    xs, ys = np.linspace(bounds[:2], bounds[2:], steps + 1).T
    return [shapely.box(xs[i], ys[j], xs[i + 1], ys[j + 1]) for i, j in np.ndindex(steps, steps)]


def _joined(faces: Any, names: Any) -> Zones:
    return {name: shapely.coverage_union_all(faces[names == name]) for name in sorted(set(names))}


def _without_specks(zones: Zones, area: float) -> Zones:
    """Each piece below `area` goes to the nearest one that is not."""
    pieces, owners = shapely.get_parts(_array(zones.values()), return_index=True)
    speck = shapely.area(pieces) < area
    if speck.all() or not speck.any():
        return zones
    nearest = shapely.STRtree(pieces[~speck]).nearest(shapely.point_on_surface(pieces[speck]))
    owners[speck] = owners[~speck][nearest]
    return _joined(pieces, _array(zones)[owners])


def _first_holders(polygons: Any, points: Any, nearest: bool = False) -> Ints:
    """For each point the first polygon that holds it. Otherwise −1, or else the `nearest`."""
    polygon, point = shapely.STRtree(points).query(polygons, predicate="intersects")
    holders = np.full(len(points), len(polygons))
    np.minimum.at(holders, point, polygon)
    lost = holders == len(polygons)
    holders[lost] = shapely.STRtree(polygons).nearest(points[lost]) if nearest else -1
    return holders


def _by_part(zones: Zones) -> list[tuple[shapely.Polygon, Zones]]:
    """A neck that is narrower than the grid has parted."""
    parts = shapely.get_parts(coast_of(zones))
    if len(parts) == 1:
        return [(parts[0], zones)]
    faces: list[dict[str, list[Any]]] = [defaultdict(list) for _ in parts]
    for name, zone in zones.items():
        pieces = shapely.get_parts(zone)
        holders = _first_holders(parts, shapely.point_on_surface(pieces), nearest=True)
        for piece, holder in zip(pieces, holders, strict=True):
            faces[holder][name].append(piece)
    return [
        (part, {name: shapely.multipolygons(pieces) for name, pieces in own.items()})
        for part, own in zip(parts, faces, strict=True)
    ]


def _array(geometries: Iterable[Any]) -> Any:
    return np.array(list(geometries), dtype=object)
