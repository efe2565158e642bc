"""A lean mesh of a polygon, as the start of adaptive refinement."""

import pickle
import subprocess
import sys
from typing import Any

import numpy as np

from fe_refuge.refuge.maps import gmsh_worker
from fe_refuge.refuge.maps.libraries import INSTALL, maps_extra
from fe_refuge.refuge.maps.rings import Rings, cross, extent
from fe_refuge.refuge.maps.sizing import GROWTH, Sources, divide_coast
from fe_refuge.refuge.maps.welding import noded
from fe_refuge.refuge.triangulation import Group, Triangulation
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.errors import InputError, MachineError
from fe_refuge.support.indices import components

with maps_extra():
    import shapely

MAX_CELLS = 5_000_000
MAX_COAST_NODES = 500_000
_TARGET = 0.9  # gmsh's edges scatter about the length that it aims at


def triangulate(polygon: shapely.Polygon, size: float) -> Triangulation:
    """Counter-clockwise triangles that fill `polygon` exactly, with edges up to about `size`.

    The cells are smaller at short edges of the coast, in narrows and at re-entrant corners.
    The boundary groups are "shore" and, if there are inner rings, "holes".
    """
    _check_job(polygon, size)
    coast, _ = noded(polygon)
    size = min(size, extent(coast.points))
    nodes, sources = divide_coast(coast, size)
    points, cells, numbers = _fill(nodes, sources, _TARGET * size)
    cells = _counter_clockwise(points, cells, polygon.area)
    edges = np.stack([numbers, numbers[nodes.following]], axis=1)
    originals, cells, facets = _part_at_pinches(cells, edges)
    groups = (
        Group("shore", None, facets[nodes.ring == 0]),
        Group("holes", None, facets[nodes.ring > 0]),
    )
    return Triangulation(
        points[originals], cells, boundaries=tuple(each for each in groups if len(each.members))
    )


def _check_job(polygon: shapely.Polygon, size: float) -> None:
    if polygon.is_empty or not polygon.is_valid:
        cause = "it is empty" if polygon.is_empty else shapely.is_valid_reason(polygon)
        raise InputError(f"The polygon cannot be meshed ({cause}). Give a valid polygon.")
    if not size > 0:
        raise InputError(f"The size of the cells is {size}. Give a positive length.")
    nodes = shapely.get_num_coordinates(polygon) + polygon.length / size
    if nodes > MAX_COAST_NODES or 3 * polygon.area / size / size > MAX_CELLS:
        raise InputError(
            f"A mesh of the outline with cells of size {size:.3g} would pass the limit of "
            f"{MAX_CELLS:,} cells or {MAX_COAST_NODES:,} nodes on the coast. "
            "Use larger cells, or simplify the coast."
        )


def _fill(nodes: Rings, sources: Sources, size: float) -> tuple[Floats, Ints, Ints]:
    """Points, cells, and the point of each node. Rings that touch share a point."""
    coast, numbers = np.unique(nodes.points, axis=0, return_inverse=True)
    # gmsh's tolerances suit a shape of unit size at the origin.
    origin, scale = coast.mean(axis=0), extent(coast)
    job = {
        "points": ((coast - origin) / scale).tolist(),
        "loops": [loop.tolist() for loop in np.split(numbers, nodes.firsts[1:])],
        "size": size / scale,
        "growth": GROWTH,
        "sources": [(length / scale, numbers[each].tolist()) for length, each in sources],
    }
    cells = shapely.area(nodes.polygon()) / size**2 + len(coast)
    inner, corners = _run_gmsh(job, seconds=60 + cells / 100)
    points = np.concatenate([coast, np.reshape(inner, (-1, 3))[:, :2] * scale + origin])
    return points, np.array(corners, dtype=np.int64).reshape(-1, 3), numbers


def _run_gmsh(job: dict[str, Any], seconds: float) -> tuple[list[float], list[int]]:
    command = [sys.executable, "-P", "-S", gmsh_worker.__file__]
    message = pickle.dumps((sys.path, job))
    try:
        run = subprocess.run(
            command, input=message, capture_output=True, timeout=seconds, check=False
        )
    except subprocess.TimeoutExpired:
        raise _failure(f"it had not finished after {seconds:.0f} s") from None
    except OSError as error:
        raise MachineError(
            f"The process for gmsh cannot start ({error}). Check the memory and process limits."
        ) from error
    lines = run.stderr.decode(errors="replace").strip().splitlines()
    cause = lines[-1] if lines else f"exit status {run.returncode}"
    if run.returncode == gmsh_worker.NO_GMSH:
        raise MachineError(
            f"gmsh does not load ({cause}). {INSTALL} It also needs system libraries; on Debian "
            "or Ubuntu: apt install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1."
        )
    if run.returncode:
        raise _failure(cause)
    return pickle.loads(run.stdout)


def _counter_clockwise(points: Floats, cells: Ints, area: float) -> Ints:
    """The cells in one orientation, checked to add up to `area`."""
    a, b, c = points[cells.T]
    areas = cross(b - a, c - a) / 2
    if areas.sum() < 0:
        cells, areas = cells[:, ::-1], -areas
    if not (areas > 0).all():
        raise _failure("a cell is flat or folded over")
    if abs(areas.sum() - area) > 1e-8 * area:
        raise _failure(f"the cells cover {areas.sum():.9g} of an area of {area:.9g}")
    return cells


def _part_at_pinches(cells: Ints, edges: Ints) -> tuple[Ints, Ints, Ints]:
    """Give each fan of cells around a point a vertex of its own.

    Returns the old point of each new vertex, the cells, and the coast's `edges`, renumbered.
    """
    # Side k of the mesh runs from corner k to corner ahead[k] of the same cell.
    tails = cells.ravel()
    ahead = np.roll(np.arange(cells.size).reshape(-1, 3), -1, axis=1).ravel()
    keys = tails * cells.size + tails[ahead]
    order = np.argsort(keys)

    def side(start: Ints, end: Ints) -> Ints:
        wanted = start * cells.size + end
        found = order[np.searchsorted(keys, wanted, sorter=order) % len(keys)]
        return np.where(keys[found] == wanted, found, -1)

    twin, outer = side(tails[ahead], tails), side(edges[:, 0], edges[:, 1])
    if not np.array_equal(np.sort(outer), np.flatnonzero(twin < 0)):
        raise _failure("the mesh's edge is not the coast")
    shared = np.flatnonzero(twin >= 0)
    fan = components(cells.size, shared, ahead[twin[shared]]).astype(np.int64)
    originals = np.empty(fan.max() + 1, dtype=np.int64)
    originals[fan] = tails
    return originals, fan.reshape(-1, 3), np.stack([fan[outer], fan[ahead[outer]]], axis=1)


def _failure(cause: str) -> InputError:
    return InputError(
        f"gmsh could not mesh the outline: {cause}. Look for a hairline gap or spike in the "
        "coast, and remove it in a GIS."
    )
