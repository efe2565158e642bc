"""Warnings about a case that do not stop its solve."""

import math

import numpy as np

from fe_refuge.instanton.route import Route
from fe_refuge.result.frames import frame_times
from fe_refuge.result.problem import Problem, Setup
from fe_refuge.steady.system import System
from fe_refuge.support.errors import InputError

FIXED_MESH = (
    "The table [mesh] fixes the mesh, so the error estimate leaves out the mesh's error. "
    "Remove the table to have the mesh refined to the tolerance."
)
UPPER_BOUND = (
    "A candidate that might be cheaper did not converge, so the action is only an upper bound: "
    "the population may die out sooner."
)
LARGE_PREFACTOR = (
    "The prefactor cancels more than half of the exponent, so the mean time is only rough. "
    "The approximation needs a larger capacity here."
)
ONE_WAY = (
    "The refuge has too many stable states to list, so only the way over the lowest barrier "
    "out of each was followed."
)


def on_approximation(problem: Problem, system: System, route: Route, capacity: float) -> list[str]:
    """The WKB approximation needs a large exponent, and many individuals on each site."""
    advice = "Check it with exact or simulate" + (" on a lattice." if not problem.discrete else ".")
    remarks = []
    if (exponent := capacity * route.action) < 5:
        remarks.append(
            f"The exponent is only {exponent:.2g}, too small for the approximation. {advice}"
        )
    if problem.discrete:
        counts = capacity * system.space.peak(system.space.mass(route.established))
        if counts < 10:
            remarks.append(
                f"A site holds at most {counts:.2g} individuals, too few for the approximation. "
                f"{advice}"
            )
    return remarks


def on_setup(setup: Setup) -> list[str]:
    return [*setup.layout.warnings, *([FIXED_MESH] if setup.case.mesh else [])]


def on_model(problem: Problem) -> list[str]:
    """Ways in which the stochastic process differs from what its action suggests."""
    remarks, reactions = [], problem.setup.coefficients.model.reactions
    if problem.onsite.explodes:
        remarks.append(
            f"Growth resumes without bound at high densities ({problem.onsite}), so the population "
            "may explode before it dies out."
        )
    if problem.onsite.favours_fronts and problem.case.solver.method == "sweeps":
        remarks.append(
            "With these rates, a front through the refuge can be cheaper than dying everywhere at "
            'once. Sweeps do not look for it: use solver.method = "auto".'
        )
    if reactions and problem.closed and problem.onsite.has_empty:
        if all(each.products for each in reactions):
            remarks.append(
                "No reaction leaves a site empty and nobody crosses the edge, so this population "
                "can never lose its last member. The action is that of falling to a few "
                "individuals."
            )
        elif (step := math.gcd(*(each.products - each.reactants for each in reactions))) > 1:
            remarks.append(
                f"Every reaction changes the population by a multiple of {step} and nobody crosses "
                "the edge, so it can lose its last member only if it starts at such a multiple."
            )
    return remarks


def on_path(system: System, route: Route) -> list[str]:
    """Migration and chance can take a site to densities that its own dynamics never reach.

    A rate that is negative there is used as it stands. Setting it to zero would change the
    action by about ∫∫ |w (e^(rp) − 1)| over those places, which decides how bad that is.
    """
    space, share, peak = system.space, 0.0, 0.0
    for step in route.likeliest if system.kinetics.model.jumps else ():
        assert step.instanton is not None
        path = step.instanton.path
        times = frame_times(path.curve, 10)
        for span, q, p in zip(np.gradient(times), *path.curve.at(times), strict=True):
            scaled, momentum = (space.values(path.basis @ each) for each in (q, p))
            density, factor = np.maximum(scaled * (1 + momentum), 0), np.maximum(1 + momentum, 1e-3)
            for jump, rate in system.kinetics.jump_rates(density).items():
                share += (
                    span
                    * space.integral(np.maximum(-rate, 0) * abs(factor**jump - 1))
                    / route.action
                )
            peak = max(peak, space.peak(density))
    if not share < 0.05:
        raise InputError(
            f"A rate is negative at densities that the population reaches on its way (up to "
            f"q = {peak:.3g}), so the model describes no random process there. Change that rate."
        )
    remark = (
        f"On its way the density rises to {peak:.3g}, where a rate is negative. With that rate cut "
        f"off at zero, the action would differ by about {share:.2%}."
    )
    return [remark] if share > 1e-4 else []


def resolved_case(setup: Setup) -> dict[str, object]:
    """The case with its defaults, those of the model's parameters included."""
    case, model = setup.case.as_json(), setup.coefficients.model
    defaults = {name: value for name, value in model.parameters.items() if value is not None}
    case["model"]["parameters"] = defaults | case["model"]["parameters"]
    if "definition" in case["model"]:
        case["model"]["definition"] = str(model)
    return case
