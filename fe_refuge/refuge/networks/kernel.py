"""The rates of links from their lengths."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from fe_refuge.case.expression import values_of
from fe_refuge.case.table import KeyedError
from fe_refuge.refuge.networks.links import Links
from fe_refuge.refuge.networks.numbers import refuse
from fe_refuge.refuge.networks.sheet import Sheet
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.indices import components

_KEY = "refuge.kernel"
# Every pair has a link, so memory grows with the square of this.
_MAX_PATCHES = 3000
_EARTH_RADIUS = 6371.0088
_LONGITUDE = re.compile(r"(.*[\W_]|decimal)?(lon|long|lng|longitude)([\W_].*)?", re.IGNORECASE)
_LATITUDE = re.compile(r"(.*[\W_]|decimal)?(lat|latitude)([\W_].*)?", re.IGNORECASE)
# Slower links than this come far more often from a slip of units than by design.
_FAINT = 1e-9
_REMOTE = 3  # widths of the network, from the origin


def all_pairs(count: int) -> Ints:
    if count > _MAX_PATCHES:
        raise KeyedError(
            f"this links every pair of patches, and is limited to {_MAX_PATCHES:,} of them, not "
            f"{count:,}. List the pairs that are near enough to matter in 'links'.",
            _KEY,
        )
    return np.column_stack(np.triu_indices(count, 1)).astype(np.int64)


def measured(pairs: Ints, sheet: Sheet, values: Mapping[str, Floats]) -> Links:
    """The `pairs` with the distances between their places in the table of patches."""
    if "x" not in values:
        raise KeyedError(
            f"this needs distances, but {sheet.path} has no columns x and y. Add them, name them "
            "in refuge.columns, or give 'links' with a column 'distance'.",
            _KEY,
        )
    if "y" not in values and sheet.title("x") == "X" and (np.diff(values["x"]) == 1).all():
        raise KeyedError(
            f"the column 'X' of {sheet.path} may be places or R's row numbers. Call it x, or name "
            "the places in refuge.columns.",
            _KEY,
        )
    for east, north in ("xy", "yx"):
        if _LONGITUDE.fullmatch(sheet.title(east)) and _LATITUDE.fullmatch(sheet.title(north)):
            for name, limit in ((east, 360), (north, 90)):
                remedy = "Give degrees, or call the columns x and y."
                refuse(sheet, name, abs(values[name]) > limit, remedy)
            remark = f"{sheet.path}: the places are in degrees, so distances are in kilometres."
            return Links(pairs, _great_circles(pairs, values[east], values[north]), (remark,))
    points = np.column_stack([values[axis] for axis in "xy" if axis in values])
    lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    return Links(pairs, lengths, _on_places(sheet, points))


def _on_places(sheet: Sheet, points: Floats) -> tuple[str, ...]:
    """A GIS calls longitude and latitude X and Y too. A plan in km would begin near its origin."""
    if points.shape[1] == 1:
        return (f"{sheet.path} has no column 'y', so distances are along x alone.",)
    on_the_globe = (np.abs(points) <= (180, 90)).all()
    remote = np.abs(points).min(axis=0).max() > _REMOTE * np.ptp(points, axis=0).max() > 0
    doubt = (
        f"{sheet.path}: '{sheet.title('x')}' and '{sheet.title('y')}' look like degrees, but were "
        "taken as plane coordinates in the kernel's unit. If they are degrees, title them lon and "
        'lat, and give columns = { x = "lon", y = "lat" } for distances in kilometres.'
    )
    return (doubt,) if on_the_globe and remote and (points % 1).any() else ()


def _great_circles(pairs: Ints, longitudes: Floats, latitudes: Floats) -> Floats:
    """The haversine formula, in kilometres."""
    east, north = np.radians(longitudes)[pairs.T], np.radians(latitudes)[pairs.T]
    across = np.cos(north).prod(axis=0) * np.sin((east[1] - east[0]) / 2) ** 2
    chords = np.sqrt(np.sin((north[1] - north[0]) / 2) ** 2 + across)
    return 2 * _EARTH_RADIUS * np.arcsin(np.minimum(chords, 1))


def with_rates(kernel: str, links: Links, names: Sequence[str]) -> Links:
    """The links with their rates in place of their distances."""
    distances = links.values
    found = values_of(kernel, {"distance": distances})
    rates = np.broadcast_to(found, distances.shape).astype(float)
    if (faulty := ~np.isfinite(rates) | (rates < 0)).any():
        link = int(faulty.argmax())
        one, other = (names[each] for each in links.pairs[link])
        raise KeyedError(
            f"this is {rates[link]:g} for '{one}' and '{other}', which are {distances[link]:g} "
            "apart. It must be a finite rate of 0 or more at every distance.",
            _KEY,
        )
    doubts = _doubts(links, rates, len(names)) if len(rates) else []
    return Links(links.pairs[rates > 0], rates[rates > 0], (*links.warnings, *doubts))


def _doubts(links: Links, rates: Floats, count: int) -> list[str]:
    near, far = links.values.argmin(), links.values.argmax()
    if rates[far] > rates[near] and rates[far] == rates.max():
        return [f"{_KEY} grows with distance. Check its signs."]
    groups = _groups(links.pairs[rates >= _FAINT], count)
    if groups == _groups(links.pairs, count):
        return []
    return [
        f"{_KEY} leaves {groups} groups of patches with no rate above {_FAINT:g} between them. "
        "The action counts any rate above 0 as a link, however rarely it is used. "
        f"Distances run from {links.values[near]:g} to {links.values[far]:g}: check that the "
        "kernel is in their unit."
    ]


def _groups(pairs: Ints, count: int) -> int:
    return int(components(count, *pairs.T).max()) + 1
