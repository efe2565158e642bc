"""The default method against the paper's recipe, on one mesh of about 2,000 unknowns.

./run python benchmarks/recipe.py        (about three minutes)
"""

import math

from timing import row, timed

import fe_refuge

CASE = fe_refuge.Case(
    model="transcritical",
    refuge={"shape": "rectangle", "size": [2 * math.pi, 2 * math.pi]},
    mesh={"size": 2 * math.pi / 46, "degree": 1},
)
RECIPE = {"method": "sweeps", "recipe": "paper", "sweeps": 500, "window": 50, "tolerance": 0.1}

if __name__ == "__main__":
    truth = fe_refuge.solve(CASE.changed({"solver.tolerance": 1e-7})).action
    fast, default = timed(lambda: fe_refuge.solve(CASE), repeats=3)
    slow, paper = timed(lambda: fe_refuge.solve(CASE.changed({"solver": RECIPE})))
    errors = [abs(each.action / truth - 1) for each in (default, paper)]
    print(
        f"{default.unknowns} unknowns. Default: {fast:.3f} s, error {errors[0]:.1e}. Recipe: "
        f"{slow:.0f} s, error {errors[1]:.1e}."
    )
    row("The default against the paper's recipe", slow / fast, 200, "times faster", at_least=True)
    row("Its error over the recipe's", errors[0] / errors[1], 1, "")
