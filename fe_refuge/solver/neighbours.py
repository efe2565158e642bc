"""The last point of a scan, as a start for the next."""

from dataclasses import dataclass, replace

import numpy as np

from fe_refuge.instanton.routes.route import Route
from fe_refuge.mesh.layout import ShapePart
from fe_refuge.refuge.shapes import Grid
from fe_refuge.solver.adaptivity import Estimate
from fe_refuge.solver.problem import Problem


@dataclass
class Neighbours:
    """Lends a mesh and a path, where the path is unique.

    With an Allee effect the cheapest saddle may change from point to point, so there each
    point searches afresh.
    """

    last: tuple[Problem, Estimate[Route]] | None = None

    def start_for(self, problem: Problem) -> Estimate[Route] | None:
        if self.last is None or not _is_plain(problem):
            return None
        before, found = self.last
        # A mesh that was refined for a point near the critical size would burden all the rest.
        if not _is_plain(before) or not 0.5 < problem.part.measure / before.part.measure < 2:
            return None
        if found.answer.action < 0.01 * found.level.hamiltonian.population(
            found.answer.established
        ):
            return None
        domain = found.level.mesh.domain
        if isinstance(problem.part, ShapePart) and domain.grid:
            old, new = domain.grid.shape, problem.part.shape
            if old.conditions != new.conditions:
                return None
            axes = tuple(
                axis * ratio
                for axis, ratio in zip(
                    domain.grid.axes, np.divide(new.lengths, old.lengths), strict=True
                )
            )
            domain = replace(domain, grid=Grid(new, axes), lineage=None)
        elif problem.case.refuge != before.case.refuge or problem.case.solver != before.case.solver:
            return None
        level = replace(found.level, elements=replace(found.level.mesh, domain=domain))
        return replace(found, level=level, history=())


def _is_plain(problem: Problem) -> bool:
    onsite, setup = problem.onsite, problem.setup
    adaptive = problem.case.mesh is None and not problem.discrete
    alone = len(setup.layout.parts) == 1 and not setup.coefficients.varying
    return adaptive and alone and onsite.crowded and not onsite.favours_fronts
