"""A lean mesh of a polygon, as the start of adaptive refinement."""

import pickle
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fe_refuge.refuge.maps import gmsh_worker
from fe_refuge.refuge.maps.libraries import INSTALL, run_script, shapely
from fe_refuge.refuge.maps.rings import Rings, cross, extent
from fe_refuge.refuge.maps.sizing import GROWTH, Sources, divide_edges
from fe_refuge.refuge.maps.welding import noded
from fe_refuge.refuge.maps.zones import Zones, borders_of, members_of
from fe_refuge.refuge.triangulation import Group, Triangulation
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.errors import InputError, MachineError
from fe_refuge.support.indices import components

MAX_CELLS = 5_000_000
MAX_COAST_NODES = 500_000
_TARGET = 0.9  # gmsh's edges scatter about the length that it aims at

type _Filled = tuple[list[float], list[int]]


@dataclass(frozen=True)
class Job:
    """A polygon to fill with edges up to about `size`, among which must be its zones' borders."""

    polygon: shapely.Polygon
    size: float
    zones: Zones = field(default_factory=dict)


@dataclass(frozen=True)
class _Frame:
    """The nodes that are given to gmsh. Rings that touch share a point, and so do borders."""

    points: Floats
    coast: Rings
    numbers: Ints
    """The point of each node of the coast."""
    borders: Ints
    sources: Sources
    size: float


def triangulate_all(jobs: Sequence[Job]) -> list[Triangulation]:
    """Counter-clockwise triangles that fill each polygon exactly.

    The cells are smaller at short edges of the coast, in narrows and at re-entrant corners.
    The boundary groups are "shore" and, if there are inner rings, "holes". Starting gmsh takes
    far longer than filling an islet, so one process does all the jobs.
    """
    frames = [_frame(job) for job in jobs]
    cells = sum(job.polygon.area / job.size**2 for job in jobs)
    nodes = sum(len(frame.points) for frame in frames)
    filled = _run_gmsh([_order(frame) for frame in frames], seconds=60 + (cells + nodes) / 80)
    return [_mesh(*each) for each in zip(jobs, frames, filled, strict=True)]


def _frame(job: Job) -> _Frame:
    _check_job(job.polygon, job.size)
    coast, _ = noded(job.polygon)
    size = min(job.size, extent(coast.points))
    borders = borders_of(job.zones) if len(job.zones) > 1 else np.zeros((0, 2, 2))
    nodes, borders, sources = divide_edges(coast, borders, size)
    every = np.concatenate([nodes.points, borders.reshape(-1, 2)])
    points, numbers = np.unique(every, axis=0, return_inverse=True)
    on_coast, on_borders = np.split(numbers, [len(nodes.points)])
    sources = [(length, numbers[each]) for length, each in sources]
    return _Frame(points, nodes, on_coast, on_borders.reshape(-1, 2), sources, _TARGET * size)


def _order(frame: _Frame) -> dict[str, Any]:
    """gmsh's tolerances suit a shape of unit size at the origin."""
    origin, scale = frame.points.mean(axis=0), extent(frame.points)
    return {
        "points": ((frame.points - origin) / scale).tolist(),
        "loops": [loop.tolist() for loop in np.split(frame.numbers, frame.coast.firsts[1:])],
        "borders": frame.borders.tolist(),
        "size": frame.size / scale,
        "growth": GROWTH,
        "sources": [(length / scale, each.tolist()) for length, each in frame.sources],
    }


def _mesh(job: Job, frame: _Frame, filled: _Filled) -> Triangulation:
    inner = np.reshape(filled[0], (-1, 3))[:, :2] * extent(frame.points) + frame.points.mean(axis=0)
    points = np.concatenate([frame.points, inner])
    corners = np.array(filled[1], dtype=np.int64).reshape(-1, 3)
    cells = _counter_clockwise(points, corners, job.polygon.area)
    regions = _regions(job.zones, points[cells])
    edges = np.stack([frame.numbers, frame.numbers[frame.coast.following]], axis=1)
    originals, cells, facets = _part_at_pinches(cells, edges)
    groups = (
        Group("shore", None, facets[frame.coast.ring == 0]),
        Group("holes", None, facets[frame.coast.ring > 0]),
    )
    boundaries = tuple(each for each in groups if len(each.members))
    return Triangulation(points[originals], cells, boundaries=boundaries, regions=regions)


def _regions(zones: Zones, corners: Floats) -> tuple[Group, ...]:
    """The cells of each zone, checked to add up to its area."""
    if len(zones) < 2:
        return tuple(Group(name, None, np.arange(len(corners))) for name in zones)
    areas = cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
    members = members_of(zones, corners.mean(axis=1))
    for name, cells in members.items():
        if abs(areas[cells].sum() - zones[name].area) > 1e-8 * areas.sum():
            raise _failure(f"the cells do not follow the border of the region '{name}'")
    return tuple(Group(name, None, cells) for name, cells in members.items())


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


def _run_gmsh(orders: list[dict[str, Any]], seconds: float) -> list[_Filled]:
    try:
        run = run_script("gmsh", gmsh_worker.__file__, orders, timeout=seconds)
    except subprocess.TimeoutExpired:
        raise _failure(f"it had not finished after {seconds:.0f} s") from None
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
