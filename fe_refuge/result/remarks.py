"""Warnings about a case that do not stop its solve."""

import math

from fe_refuge.result.problem import Problem, Setup

FIXED_MESH = (
    "The table [mesh] fixes the mesh, so the error estimate leaves out the mesh's error. "
    "Remove the table to have the mesh refined to the tolerance."
)
UPPER_BOUND = (
    "A candidate that might be cheaper did not converge, so the action is only an upper bound: "
    "the population may die out sooner."
)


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
    if reactions and problem.closed and problem.onsite.has_empty:
        if all(each.products for each in reactions):
            remarks.append(
                "No reaction leaves a site empty and nobody crosses the edge, so this population "
                "can never lose its last member. The action is that of falling to a few individuals."
            )
        elif (step := math.gcd(*(each.products - each.reactants for each in reactions))) > 1:
            remarks.append(
                f"Every reaction changes the population by a multiple of {step} and nobody crosses "
                "the edge, so it can lose its last member only if it starts at such a multiple."
            )
    return remarks


def resolved_case(setup: Setup) -> dict[str, object]:
    """The case with its defaults, those of the model's parameters included."""
    case, model = setup.case.as_json(), setup.coefficients.model
    defaults = {name: value for name, value in model.parameters.items() if value is not None}
    case["model"]["parameters"] = defaults | case["model"]["parameters"]
    if "definition" in case["model"]:
        case["model"]["definition"] = str(model)
    return case
