"""A script that fills rings of nodes with triangles: pickled jobs in, pickled meshes out.

gmsh has one global state and changes signal handlers and the environment, so it runs in a
process of its own. The script imports little, in order to start quickly.
"""

import os
import pickle
import sys
from typing import Any

NO_GMSH = 3
"""The exit status if gmsh does not load."""

_OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,
    "Geometry.AutoCoherence": 0,
    "Geometry.Tolerance": 1e-14,
    "Mesh.Algorithm": 6,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.RandomFactor": 1e-12,
    "Mesh.Smoothing": 3,
}


def add_surface(geo: Any, points: list[list[float]], loops: list[list[int]]) -> None:
    """Point i gets the tag i + 1, and each edge becomes one line element."""
    for tag, (x, y) in enumerate(points, 1):
        geo.addPoint(x, y, 0, tag=tag)
    wires = []
    for loop in loops:
        lines = [geo.addLine(a + 1, b + 1) for a, b in zip(loop, loop[1:] + loop[:1], strict=True)]
        for line in lines:
            geo.mesh.setTransfiniteCurve(line, 2)
        wires.append(geo.addCurveLoop(lines))
    geo.addPlaneSurface(wires, tag=1)
    geo.synchronize()


def add_borders(model: Any, borders: list[list[int]]) -> None:
    """Edges inside the surface that the cells must have."""
    lines = [model.geo.addLine(a + 1, b + 1) for a, b in borders]
    for line in lines:
        model.geo.mesh.setTransfiniteCurve(line, 2)
    if lines:
        model.geo.synchronize()
        model.mesh.embed(1, lines, 2, 1)


def add_sizes(field: Any, size: float, growth: float, sources: list[Any]) -> None:
    """From each source's length at its points, the size rises with the slope `growth`."""
    ramps = []
    for length, members in sources:
        distance, ramp = field.add("Distance"), field.add("Threshold")
        field.setNumbers(distance, "PointsList", [member + 1 for member in members])
        settings = {"InField": distance, "SizeMin": length, "SizeMax": size, "DistMin": 0}
        for name, value in (settings | {"DistMax": (size - length) / growth}).items():
            field.setNumber(ramp, name, value)
        ramps.append(ramp)
    if ramps:
        least = field.add("Min")
        field.setNumbers(least, "FieldsList", ramps)
        field.setAsBackgroundMesh(least)


def fill(gmsh: Any, job: dict[str, Any]) -> tuple[list[float], list[int]]:
    """The new points' x, y, z, and the triangles, which number the job's points first."""
    gmsh.clear()
    for name, value in (_OPTIONS | {"Mesh.MeshSizeMax": job["size"]}).items():
        gmsh.option.setNumber(name, value)
    mesh = gmsh.model.mesh
    add_surface(gmsh.model.geo, job["points"], job["loops"])
    add_borders(gmsh.model, job["borders"])
    add_sizes(mesh.field, job["size"], job["growth"], job["sources"])
    mesh.generate(2)
    inner, coordinates, _ = mesh.getNodes(2)
    index = {tag: number for number, tag in enumerate([*mesh.getNodes(0)[0], *inner])}
    return coordinates, [index[tag] for tag in mesh.getElementsByType(2)[1]]


def main() -> None:
    # Whatever gmsh prints must not mix with the answer.
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    sys.path[:], jobs = pickle.load(sys.stdin.buffer)
    sys.modules["numpy"] = None  # type: ignore[assignment]  # gmsh then starts faster, with lists
    try:
        import gmsh
    except (ImportError, OSError) as error:
        print(error, file=sys.stderr)
        sys.exit(NO_GMSH)
    gmsh.initialize(readConfigFiles=False)
    with answer:
        pickle.dump([fill(gmsh, job) for job in jobs], answer)


if __name__ == "__main__":
    main()
