"""Warnings about a case that do not stop its solve."""

import math

import numpy as np

from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.instanton.routes.route import Route
from fe_refuge.solver.frames import frame_times
from fe_refuge.solver.narrows import on_outline
from fe_refuge.solver.problem import Problem, Setup
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import InputError

FIXED_MESH = (
    "The table [mesh] fixes the mesh, so the error estimate leaves out the mesh's error. "
    "Remove the table to have the mesh refined to the tolerance."
)
UPPER_BOUND = (
    "A candidate that might be cheaper did not converge, so the action is only an upper bound: "
    "the population may die out sooner."
)
IGNORED_START = (
    "solve ignores the table [initial]: all that it gives is about the established "
    "population. Use lifetime to start from [initial]."
)
ONE_WAY = (
    "The refuge has too many stable states to list, so only the way over the lowest barrier "
    "out of each was followed."
)
# With fewer individuals on a site than this, each is over 5% of its own competitors.
_FEW_ON_A_SITE = 20


def on_self_competition(setup: Setup, counts: Floats) -> list[str]:
    """Rates given as jumps have n² where reactions have n(n − 1).

    `counts` are the established individuals on all sites. Every rank may call this alone.
    """
    if not setup.coefficients.model.counts_itself or not counts.sum() > 0:
        return []
    company = float(counts @ counts / counts.sum())
    remark = (
        f"A typical individual lives on a site of {company:.2g}, and rates given as jumps count it "
        "among its own competitors and mates: they have n² where pairs number n(n − 1). With so "
        "few, that can change the time greatly. If it is not meant, give the model as "
        "[model.reactions]."
    )
    return [remark] if company < _FEW_ON_A_SITE else []


def on_setup(setup: Setup) -> list[str]:
    return [*setup.layout.warnings, *on_outline(setup), *([FIXED_MESH] if setup.case.mesh else [])]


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


def on_path(H: Hamiltonian, route: Route) -> list[str]:
    """Migration and chance can take a site to densities that its own dynamics never reach.

    A rate that is negative there is used as it stands. Setting it to zero would change the
    action by about ∫∫ |w (e^(rp) − 1)| over those places, which decides how bad that is.
    """
    space, share, peak = H.space, 0.0, 0.0
    for step in route.likeliest if H.kinetics.model.jumps else ():
        assert step.instanton is not None
        path = step.instanton.path
        times = frame_times(path.curve, 10)
        for span, q, p in zip(np.gradient(times), *path.curve.at(times), strict=True):
            scaled, momentum = (space.values(path.basis @ each) for each in (q, p))
            density, factor = np.maximum(scaled * (1 + momentum), 0), np.maximum(1 + momentum, 1e-3)
            for jump, rate in H.kinetics.jump_rates(density).items():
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
