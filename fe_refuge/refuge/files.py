"""The file that [refuge] names, in the case's own unit of length."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fe_refuge.case.refuge import RASTER_KEYS, Refuge
from fe_refuge.case.table import KeyedError
from fe_refuge.refuge.maps.formats import COMPANIONS, is_outline
from fe_refuge.refuge.rasters.formats import DATA_OF_HEADER, is_companion, is_raster
from fe_refuge.refuge.triangulation import Group, Triangulation
from fe_refuge.support.text import files_in

if TYPE_CHECKING:
    from fe_refuge.refuge.maps.meshing import Job
    from fe_refuge.refuge.maps.outline import Outline

# Above so many vertices a coast is simplified. Below, that would save less than it costs.
EXACT_COAST = 3000
_NO_RASTER = "this applies only if 'file' is a raster. Remove it."


def is_map(path: str | Path) -> bool:
    """Whether a file is an outline or a raster, so that the refuge is in kilometres."""
    return is_outline(path) or is_raster(path)


def files_read(refuge: Refuge, path: Path) -> set[Path]:
    """One file of a case, and those that are read with it: that it names, or that lie beside it."""
    from fe_refuge.refuge.meshfiles.reading import files_of

    if path == refuge.file and not is_map(path):
        return files_of(path)
    name = Path(path.name.lower().removesuffix(".gz"))
    own = (*COMPANIONS.get(name.suffix, ()), DATA_OF_HEADER.get(name.suffix))

    def is_read(ending: str) -> bool:
        of_raster = is_companion(ending, False) or is_companion(
            ending.removeprefix(name.suffix), True
        )
        return ending in own or (of_raster and (name.suffix == ".gpkg" or not is_outline(path)))

    beside = files_in(path.parent, f"{name.stem}.")
    return {path, *(each for each in beside if is_read(each.name.lower().removeprefix(name.stem)))}


def read_mesh_file(refuge: Refuge, path: Path) -> Triangulation:
    from fe_refuge.refuge.meshfiles.reading import read_mesh

    of_maps = ("crs", "select", "layer", "snap", "buffer", "regions")
    _refuse(refuge, of_maps, "this applies to map outlines, not meshes. Remove it.")
    _refuse(refuge, RASTER_KEYS, _NO_RASTER)
    return scaled(read_mesh(path), refuge.scale)


def read_outline_file(refuge: Refuge, path: Path) -> "Outline":
    from fe_refuge.refuge.maps.outline import read_outline

    # An archive or a GeoPackage may hold either, and the keys tell which is meant.
    either = path.suffix.lower() in (".zip", ".gpkg")
    if is_raster(path) or (either and any(getattr(refuge, key) is not None for key in RASTER_KEYS)):
        return _traced(refuge, path)
    _refuse(refuge, RASTER_KEYS, _NO_RASTER)
    return read_outline(
        path,
        crs=refuge.crs,
        select=refuge.select,
        layer=refuge.layer,
        snap=refuge.snap,
        buffer=refuge.buffer,
        regions=refuge.regions,
    )


def _traced(refuge: Refuge, path: Path) -> "Outline":
    from fe_refuge.refuge.maps.outline import outline_of
    from fe_refuge.refuge.rasters.tracing import trace

    _refuse(
        refuge,
        ("select", "layer", "regions"),
        "this applies to polygons, not to a raster. Choose pixels with 'above', 'band' or "
        "'variable', and give them a habitat with 'classes' in [model].",
    )
    layer = trace(path, refuge)
    return outline_of(str(path), layer, crs=refuge.crs, snap=refuge.snap, buffer=refuge.buffer)


def _refuse(refuge: Refuge, keys: Sequence[str], cause: str) -> None:
    for key in keys:
        if getattr(refuge, key) is not None:
            raise KeyedError(cause, f"refuge.{key}")


def scaled(mesh: Triangulation, factor: float) -> Triangulation:
    midpoints = None if mesh.midpoints is None else mesh.midpoints * factor
    return replace(
        mesh, points=mesh.points * factor, midpoints=midpoints, dropped=mesh.dropped * factor
    )


@dataclass(frozen=True)
class Plot:
    """One part of an outline, in kilometres, as it is to be meshed."""

    polygon: Any
    zones: Mapping[str, Any]
    """The regions that the cells must follow, if any."""
    size: float = np.inf
    deviation: float = 0.0
    """How far the coast may be off."""


def outline_meshes(
    plots: Sequence[Plot], regions: Sequence[str], scale: float
) -> list[Triangulation]:
    """A mesh of each plot, times `scale`."""
    from fe_refuge.refuge.maps.meshing import triangulate_all

    meshes = triangulate_all([_job(plot) for plot in plots])
    return [scaled(_with_every_tag(mesh, regions), scale) for mesh in meshes]


def outline_sketch(plot: Plot, regions: Sequence[str], scale: float) -> Triangulation:
    """Triangles of any shape that cover a plot. Far cheaper than a mesh, for looking around."""
    import shapely

    from fe_refuge.refuge.maps.zones import simplified

    zones, detail = plot.zones or {"": plot.polygon}, 1e-4 * np.sqrt(plot.polygon.area)
    if shapely.get_num_coordinates(list(zones.values())).sum() > 10 * EXACT_COAST:
        plain = {name: zone.simplify(detail) for name, zone in zones.items() if len(zones) == 1}
        zones = plain or simplified(zones, detail)
    covers = shapely.constrained_delaunay_triangles(list(zones.values()))
    triangles, owners = shapely.get_parts(covers, return_index=True)
    kept = shapely.area(triangles) > 1e-12 * plot.polygon.area
    corners = shapely.get_coordinates(triangles[kept]).reshape(-1, 4, 2)[:, :3]
    points, cells = np.unique(corners.reshape(-1, 2), axis=0, return_inverse=True)
    groups = tuple(
        Group(name, None, np.flatnonzero(owners[kept] == index))
        for index, name in enumerate(plot.zones)
    )
    mesh = Triangulation(points * scale, cells.reshape(-1, 3), regions=groups)
    return _with_every_tag(mesh, regions)


def outline_narrows(polygons: Sequence[Any], width: float, pinholes: bool, projection: Any) -> str:
    """In words, the cracks and perhaps the `pinholes` that are narrower than `width`, if any."""
    from fe_refuge.refuge.maps.gaps import cracks, described

    found = cracks(polygons, width, pinholes)
    return described(found, projection) if found else ""


def _job(plot: Plot) -> "Job":
    from fe_refuge.refuge.maps.coast import simplify
    from fe_refuge.refuge.maps.meshing import Job
    from fe_refuge.refuge.maps.zones import coast_of, simplified

    if len(plot.zones) < 2:
        coast = simplify(plot.polygon, plot.deviation)
        return Job(coast, plot.size, dict.fromkeys(plot.zones, coast))
    zones = simplified(plot.zones, plot.deviation) if plot.deviation else plot.zones
    return Job(coast_of(zones), plot.size, zones)


def _with_every_tag(mesh: Triangulation, regions: Sequence[str]) -> Triangulation:
    """Other parts may have holes or other regions, and the case may name them."""
    present = {group.name for group in mesh.regions}
    absent = (Group(name, None, mesh.cells[:0, 0]) for name in regions if name not in present)
    holes = [Group("holes", None, mesh.cells[:0, :2])] * (len(mesh.boundaries) < 2)
    return replace(mesh, boundaries=(*mesh.boundaries, *holes), regions=(*mesh.regions, *absent))
