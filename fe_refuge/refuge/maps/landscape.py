"""What the keys `snap`, `buffer` and `regions` make of an outline's polygons."""

from collections.abc import Sequence

import numpy as np

from fe_refuge.refuge.maps.formats import INSIDE
from fe_refuge.refuge.maps.gaps import Gap, close_gaps, described, in_metres
from fe_refuge.refuge.maps.libraries import shapely
from fe_refuge.refuge.maps.projection import EARTH_RADIUS, Projection
from fe_refuge.refuge.maps.rings import extent
from fe_refuge.refuge.maps.zones import Claims, Zones, claims_of, contested, divide, surroundings
from fe_refuge.support.errors import InputError

# In kilometres, and as fractions of the refuge's width. The lesser holds.
_DEFAULT_SNAP, _DEFAULT_SHARE = 0.01, 1e-3
_LEAST_DETAIL = 1e-4
_FAR_BUFFER = 30  # widths of the refuge


def landscape(
    source: str,
    parts: Sequence[shapely.Polygon],
    named: Claims | None,
    snap: float | None,
    buffer: float,
    projection: Projection,
) -> tuple[tuple[shapely.Polygon, ...], tuple[Zones, ...], list[str]]:
    """The parts as they are to be solved, their zones, and warnings.

    `named` holds the polygons that `parts` are the union of, if they name regions.
    """
    width = extent(shapely.total_bounds(parts).reshape(2, 2))
    snap = min(_DEFAULT_SNAP, _DEFAULT_SHARE * width) if snap is None else snap
    warnings = _check_lengths(source, snap, buffer, width)
    land, gaps = close_gaps(parts, snap)
    warnings += _closed(source, gaps, snap, projection)
    # Where buffers just meet they leave slits, which are no fault of the map and are not counted.
    whole = close_gaps(surroundings(land, buffer), snap)[0] if buffer else land
    if named is None and not buffer:
        return tuple(land), (), warnings
    detail = max(snap, _LEAST_DETAIL * min(1, width))
    if named is None:
        claims = Claims(np.array(land, dtype=object), [INSIDE] * len(land))
    else:
        claims = claims_of(named, [gap.polygon for gap in gaps], detail)
        warnings += _overlaps(source, contested(named, detail))
    polygons, zones = zip(*divide(whole, land, claims, detail), strict=True)
    return polygons, zones, warnings


def _check_lengths(source: str, snap: float, buffer: float, width: float) -> list[str]:
    """Metres for kilometres is the likely slip."""
    size = f"{source} is {width:.3g} km across"
    if snap > width / 4:
        raise InputError(
            f"{size}, so `refuge.snap` = {snap:g} km would close far more than cracks. "
            "Give it in kilometres: 10 m is 0.01."
        )
    doubt = f"{size}, and `refuge.buffer` adds {buffer:g} km all round."
    if width / 2 + buffer > EARTH_RADIUS:
        raise InputError(f"{doubt} No flat map can show that. Give it in kilometres.")
    return [f"{doubt} Check that it is in kilometres."] if buffer > _FAR_BUFFER * width else []


def _closed(source: str, gaps: Sequence[Gap], snap: float, projection: Projection) -> list[str]:
    if not gaps:
        return []
    return [
        f"{source}: what is narrower than {in_metres(snap)} was closed, as a likely fault of the "
        f"map: {described(gaps, projection)}. If such gaps are real, lower `refuge.snap`."
    ]


def _overlaps(source: str, pairs: Sequence[tuple[str, str]]) -> list[str]:
    if not pairs:
        return []
    kinds = [f"'{first}' and '{second}'" for first, second in sorted(set(pairs))]
    return [
        f"{source}: polygons of different regions overlap ({', '.join(kinds[:5])}"
        f"{', ...' * (len(kinds) > 5)}). Each such place went to the smaller polygon."
    ]
