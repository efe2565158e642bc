"""Settles which coordinate system an outline is in, and checks that its numbers fit it."""

import numpy as np

from fe_refuge.refuge.maps.features import Layer
from fe_refuge.refuge.maps.libraries import pyproj
from fe_refuge.refuge.maps.projection import DEGREES, convert, full_turn, spelled
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import InputError

_MARGIN = 10  # degrees, by which a map may lie beyond the region that its system is meant for
_NAME_IT = 'Name the right one in `refuge.crs`, such as "EPSG:32633".'
_EXCHANGE = "x (longitude) comes first: exchange them (in QGIS, Swap X and Y Coordinates)."


def settle_crs(
    source: str, layer: Layer, given: str | None, points: Floats
) -> tuple[str, list[str]]:
    """The coordinate system of `points`, and warnings."""
    declared, warnings = layer.crs, []
    if given is not None:
        crs = usable_crs(f"{source}: `refuge.crs`", given, _NAME_IT)
        if declared is not None and not equivalent(declared, crs):
            warnings.append(
                f"{source}: `refuge.crs` ({_name(crs)}) overrides the coordinate system that the "
                "file declares."
            )
    elif declared is not None:
        crs = usable_crs(f"{source}: its coordinate system", declared, _NAME_IT)
    else:
        crs = DEGREES
        if not layer.degrees_by_default:
            warnings.append(
                f"{source} declares no coordinate system, so its numbers were taken as longitude "
                "and latitude on WGS 84. Set `refuge.crs` to confirm or to change that."
            )
    if period := full_turn(crs):
        _check_angles(source, points * (360 / period), given is None and declared is None)
    else:
        warnings += _doubt_lengths(source, crs, points)
    return crs, warnings + _check_region(source, crs, points)


def usable_crs(subject: str, text: str, remedy: str) -> str:
    """The horizontal part of a coordinate system that can be tied to the Earth."""
    try:
        system = pyproj.CRS(text)
        if system.is_geographic or system.is_projected:
            crs = text if len(system.axis_info) == 2 else system.to_2d().to_wkt()
            convert([0, 0], crs, DEGREES)
            return crs
    except (pyproj.exceptions.ProjError, ValueError):
        pass
    raise InputError(f"{subject} {text[:80]!r} is not a known map of the Earth. {remedy}")


def equivalent(first: str, second: str) -> bool:
    try:
        return pyproj.CRS(first).equals(second, ignore_axis_order=True)
    except (pyproj.exceptions.ProjError, ValueError):
        return False


def _name(crs: str) -> str:
    name = pyproj.CRS(crs).name
    return crs[:80] if name == "unknown" else name


def _are_angles(points: Floats) -> bool:
    return bool((np.abs(points) <= [360 + 1e-9, 90 + 1e-9]).all())


def _check_angles(source: str, degrees: Floats, assumed: bool) -> None:
    if _are_angles(degrees):
        return
    worst = spelled(degrees[(np.abs(degrees) / [360, 90]).max(axis=1).argmax()])
    if _are_angles(degrees[:, ::-1]):
        raise InputError(
            f"{source}: the latitude of {worst} is beyond 90°, so latitude and longitude seem to "
            f"be swapped. {_EXCHANGE} If they are projected coordinates, set `refuge.crs`."
        )
    cause = "declares no coordinate system" if assumed else "has a coordinate system in degrees"
    raise InputError(
        f"{source} {cause}, but {worst} is no longitude and latitude: these seem to be "
        f"projected coordinates. {_NAME_IT}"
    )


def _doubt_lengths(source: str, crs: str, points: Floats) -> list[str]:
    if not _are_angles(points) or pyproj.CRS(crs).axis_info[0].unit_conversion_factor > 10:
        return []
    return [
        f"{source}: the coordinates are small enough to be degrees, but were taken as lengths in "
        f'{_name(crs)}. If they are degrees, set `refuge.crs` to "EPSG:4326".'
    ]


def _check_region(source: str, crs: str, points: Floats) -> list[str]:
    """Compare where the points fall on the Earth with where their system is meant for."""
    degrees = convert(points, crs, DEGREES)
    lost = ~np.isfinite(degrees).all(axis=1)
    if lost.any():
        raise InputError(
            f"{source}: {spelled(points[lost][0])} is not on the Earth in the coordinate system "
            f"{_name(crs)}. {_NAME_IT}"
        )
    where = f"{source} lies at longitude and latitude {spelled(degrees[0].round(2))}"
    if not _within_use(crs, degrees):
        outside = f"{where}, far outside the region that {_name(crs)} is meant for"
        if _within_use(crs, convert(points[:, ::-1], crs, DEGREES)):
            raise InputError(f"{outside}, so its coordinates seem to be swapped. {_EXCHANGE}")
        return [f"{outside}. Check the coordinate system."]
    # Swapping takes the Great Lakes or Bengal to the polar ice, within the range of latitudes.
    x, y = degrees.T
    if full_turn(crs) and np.abs(x).max() < 90 and (y.min() > 84 or y.max() < -79):
        return [f"{where}, close to a pole. Check that latitude and longitude are not swapped."]
    return []


def _within_use(crs: str, degrees: Floats) -> bool:
    system = pyproj.CRS(crs)
    # The text of a .prj file leaves out the region, which the register has.
    code = None if system.area_of_use else system.to_authority(min_confidence=90)
    region = (pyproj.CRS(":".join(code)) if code else system).area_of_use
    if region is None:
        return True
    x, y = degrees[np.isfinite(degrees).all(axis=1)].T
    width = (region.east - region.west) % 360 or 360
    across = (x - region.west + _MARGIN) % 360 <= width + 2 * _MARGIN
    return bool((across & (region.south - _MARGIN <= y) & (y <= region.north + _MARGIN)).any())
