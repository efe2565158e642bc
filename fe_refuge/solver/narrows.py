"""Warnings about an outline that only its model can tell: what is narrow depends on diffusion."""

import math

from fe_refuge.mesh.layout import OutlinePart
from fe_refuge.refuge import files
from fe_refuge.solver.problem import Problem, Setup
from fe_refuge.support.parallel import on_root

_NARROW = 0.1  # of the diffusion length

SAME_OUTSIDE = (
    "refuge.buffer adds land round the polygons, but nothing in [model] varies in space, so that "
    "land is as good a habitat as they are. Give it values of its own, as in "
    "{ regions = { inside = 2.0, outside = 0.5 } }."
)


def on_outline(setup: Setup) -> list[str]:
    """Collective."""
    layout, refuge = setup.layout, setup.case.refuge
    parts = [each for each in layout.outline or layout.parts if isinstance(each, OutlinePart)]
    if not parts:
        return []
    uniform = bool(refuge.buffer) and not setup.coefficients.varying
    return [SAME_OUTSIDE] * uniform + _on_gaps(setup, parts)


def _on_gaps(setup: Setup, parts: list[OutlinePart]) -> list[str]:
    problem, refuge = Problem(setup, setup.layout.parts[0]), setup.case.refuge
    if not 0 < problem.onsite.rate < math.inf:
        return []
    length = problem.length
    # Beside a refuge that is itself small, a gap of this width would be plain to see.
    width = min(_NARROW * length, _NARROW * math.sqrt(parts[0].measure) / 2) / refuge.scale
    edges = (refuge.boundaries.get(tag, refuge.boundary) for tag in ("shore", "holes"))
    shore, holes = (each != "reflecting" for each in edges)

    def find() -> str:
        polygons = [part.polygon for part in parts]
        return files.outline_narrows(polygons, width, holes, setup.layout.projection)

    if not (found := on_root(setup.comm, find)):
        return []
    effect = "a lethal coast" if shore or holes else "a wall"
    return [
        f"The outline has {found}, narrower than {width:.2g} km where the diffusion length is "
        f"{length / refuge.scale:.2g} km. However narrow, a gap or hole acts as {effect}. If "
        "animals can cross it, close it with refuge.snap, or make it land with refuge.buffer."
    ]
