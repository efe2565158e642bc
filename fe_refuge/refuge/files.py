"""The file that [refuge] names, in the case's own unit of length."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fe_refuge.case.refuge import Refuge
from fe_refuge.case.table import KeyedError
from fe_refuge.refuge.triangulation import Group, Triangulation

if TYPE_CHECKING:
    from fe_refuge.refuge.maps.outline import Outline

# Above so many vertices a coast is simplified. Below, that would save less than it costs.
EXACT_COAST = 3000


def read_mesh_file(refuge: Refuge, path: Path) -> Triangulation:
    from fe_refuge.refuge.meshfiles.reading import read_mesh

    for key in ("crs", "select", "layer"):
        if getattr(refuge, key) is not None:
            raise KeyedError(
                "this applies to map outlines, not meshes. Remove it.", f"refuge.{key}"
            )
    return scaled(read_mesh(path), refuge.scale)


def read_outline_file(refuge: Refuge, path: Path) -> "Outline":
    from fe_refuge.refuge.maps.outline import read_outline

    return read_outline(path, crs=refuge.crs, select=refuge.select, layer=refuge.layer)


def scaled(mesh: Triangulation, factor: float) -> Triangulation:
    midpoints = None if mesh.midpoints is None else mesh.midpoints * factor
    return replace(
        mesh, points=mesh.points * factor, midpoints=midpoints, dropped=mesh.dropped * factor
    )


def outline_mesh(polygon: Any, size: float, deviation: float, scale: float) -> Triangulation:
    """A mesh of one polygon times `scale`, whose coast may be off by `deviation`."""
    from fe_refuge.refuge.maps.coast import simplify
    from fe_refuge.refuge.maps.meshing import triangulate

    coast = simplify(polygon, deviation / scale) if deviation else polygon
    mesh = triangulate(coast, size / scale)
    if not polygon.interiors:  # other parts may have holes, and the case may name them
        mesh = replace(
            mesh, boundaries=(*mesh.boundaries, Group("holes", None, mesh.cells[:0, :2]))
        )
    return scaled(mesh, scale)


def outline_sketch(polygon: Any, scale: float) -> Triangulation:
    """Triangles of any shape that cover a polygon. Far cheaper than a mesh, for looking around."""
    import shapely

    if shapely.get_num_coordinates(polygon) > 10 * EXACT_COAST:
        polygon = polygon.simplify(1e-4 * np.sqrt(polygon.area))
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(polygon))
    triangles = triangles[shapely.area(triangles) > 1e-12 * polygon.area]
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    points, cells = np.unique(corners.reshape(-1, 2), axis=0, return_inverse=True)
    return Triangulation(points * scale, cells.reshape(-1, 3))
