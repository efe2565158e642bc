"""Esri's formats tell holes by direction: outer rings run clockwise, and holes the other way."""

from typing import Any

import numpy as np

from fe_refuge.refuge.maps.libraries import shapely
from fe_refuge.refuge.maps.parts import valid


def by_direction(source: str, records: Any) -> tuple[Any, tuple[str, ...]]:
    """Records whose rings GDAL sorted by nesting, as their directions mean them, and warnings."""
    parts, record = shapely.get_parts(records, return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    inner = np.diff(part, prepend=-1) == 0
    records, changed = records.copy(), []
    for index in np.unique(record[part[inner != shapely.is_ccw(rings)]]):
        own = slice(*np.searchsorted(record[part], [index, index + 1]))
        if inner[own].any() and (regrouped := _regrouped(rings[own])) is not None:
            records[index] = regrouped
            changed.append(index + 1)
    if not changed:
        return records, ()
    others = f" and {len(changed) - 1:,} more" * (len(changed) > 1)
    return records, (
        f"{source}, feature {changed[0]}{others}: a ring inside another runs clockwise, as outer "
        "rings do in this format, so it is no hole. If one is meant, reverse that ring in a GIS.",
    )


def _regrouped(rings: Any) -> Any:
    """Each hole in the smallest outer ring that has room for it.

    None if a hole has no such ring. Its writer then ignored the rule, and nesting must decide.
    """
    areas = valid(shapely.polygons(rings))
    order = np.argsort(shapely.area(areas), kind="stable")
    rings, areas = rings[order], areas[order]
    is_hole, tree = shapely.is_ccw(rings), shapely.STRtree(areas)
    holes: dict[int, list[int]] = {int(each): [] for each in np.flatnonzero(~is_hole)}
    for hole in np.flatnonzero(is_hole)[::-1].tolist():
        near = np.sort(tree.query(areas[hole]))
        shared = shapely.area(shapely.intersection(areas[near], areas[hole]))
        around = near[shared >= 0.99 * areas[hole].area].tolist()
        free = [each for each in around if each in holes and set(holes[each]).isdisjoint(around)]
        if not free:
            return None
        holes[free[0]].append(hole)
    return shapely.multipolygons(
        [shapely.Polygon(rings[outer], rings[own]) for outer, own in holes.items()]
    )
