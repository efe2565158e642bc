"""Very large refuges with a strong Allee effect, where nuclei form at random and fronts spread."""

import math

from fe_refuge.analyses._running import running
from fe_refuge.case.case import Case
from fe_refuge.case.table import KeyedError
from fe_refuge.output.results import Nucleation
from fe_refuge.solver.setup import Setup
from fe_refuge.support.parallel import Comm
from fe_refuge.support.time_limit import Grade, note_estimate
from fe_refuge.times.bistable import Bistable
from fe_refuge.times.nucleation_rate import LoneNucleus, log_rough_density, rate_density
from fe_refuge.times.nucleation_time import in_space, log_crossover, on_a_line

_WALLS = (
    "These figures count nuclei in the open only. One at a reflecting wall costs half the "
    "action, and decides unless the refuge is exponentially large: see solve."
)
_NARROW = "The refuge is not much larger than a nucleus, so this theory does not fit: use solve."


def nucleation(case: Case, comm: Comm | None = None) -> Nucleation:
    """Rates of nucleation, Eq. (86), and mean times, Eq. (91), in a very large refuge."""
    with running(case, comm) as ranks:
        if (capacity := case.model.capacity) is None:
            raise KeyedError(
                "this is missing, and rates of nucleation depend on it. Add the number of "
                "individuals per unit length, area or volume at q = 1.",
                "model.capacity",
            )
        setup = Setup.of(case, ranks)
        medium, d = Bistable.of(setup), setup.layout.dimension
        note_estimate(Grade.WHOLE, None)  # the actions on the way are those of other refuges
        nucleus = LoneNucleus.of(medium)
        note_estimate(Grade.WHOLE, f"an action of {nucleus.action:.6g} for one nucleus")
        exponent = capacity * nucleus.action
        if d == 1:
            density = rate_density(medium, nucleus, capacity)
            log_density, keys = density.logarithm, on_a_line(medium, nucleus, density, capacity)
        else:
            log_density = log_rough_density(medium, exponent)
            keys = in_space(medium, nucleus, log_density, capacity)
        multiple = math.log(medium.problem.width) > log_crossover(log_density, medium.speed, d)
        doubts = [_WALLS] * medium.has_walls + [_NARROW] * medium.is_narrow
        return Nucleation(
            **keys,
            action=nucleus.action,
            action_error=nucleus.error,
            exponent=exponent,
            front_speed=medium.speed,
            regime="multiple" if multiple else "single",
            time_exponent=exponent / (d + 1) if multiple else exponent,
            additive_mismatch=medium.mismatch,
            warnings=(*setup.layout.warnings, *doubts),
            case=setup.resolved_case(),
            comm=ranks,
        )
