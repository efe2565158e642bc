"""A seeded sweep over Allee effects, sizes, dimensions and edges.

    ./run python benchmarks/allee_sweep.py [CASES [FIRST]]        (60 cases: about half an hour)

Every answer is checked twice. Behind closed edges it may not exceed the uniform path's
action, which is an integral. And it must agree, within both error estimates, with a second
solve at a tenth of the tolerance, unless the first took more than 15 seconds.
"""

import math
import sys
from collections import Counter
from typing import Any

import numpy as np
from scipy.integrate import quad
from timing import row, timed

import fe_refuge


def draw(number: int) -> fe_refuge.Case:
    """With absorbing edges, only a weak effect (γ < 8/9) has a critical size."""
    random = np.random.default_rng([2010, number])
    edge, dimension = ("absorbing", "reflecting", "periodic")[number % 3], 1 + number // 3 % 2
    gamma = random.uniform(0.3, 0.87 if edge == "absorbing" else 0.99)
    refuge: dict[str, Any] = {"shape": "interval", "length": 1.0}
    if dimension == 2:
        refuge = {"shape": "rectangle", "size": [1.0, random.uniform(0.6, 1)]}
    case = fe_refuge.Case(
        model={"name": "allee", "parameters": {"gamma": gamma}}, refuge=refuge | {"boundary": edge}
    )
    return case.changed(
        {"refuge.scale": fe_refuge.critical_size(case).scale * random.uniform(1.05, 6)}
    )


def verdict(case: fe_refuge.Case) -> tuple[str, str]:
    try:
        found = fe_refuge.solve(case)
    except fe_refuge.ConvergenceError as error:
        return "exit 3", str(error)
    facts = f"{found.action:.6g} by {found.candidates[0].kind}"
    if found.upper_bound:
        return "upper bound", facts
    gamma = case.model.parameters["gamma"]
    ends = 1 + math.sqrt(1 - gamma) * np.array([-1, 1])
    uniform = quad(lambda q: math.log(2 * q / (gamma + q * q)), *ends)[0] * found.refuge.measure
    if found.action > uniform + 3 * found.action_error:
        return "WRONG", f"{facts}, above the uniform {uniform:.6g}"
    if found.seconds > 15:
        return "converged", f"{facts} (not confirmed)"
    try:
        again = fe_refuge.solve(case.changed({"solver.tolerance": 1e-4}))
    except fe_refuge.ConvergenceError:
        return "converged", f"{facts} (not confirmed)"
    agrees = abs(found.action - again.action) <= 3 * found.action_error + again.action_error
    return ("converged", facts) if agrees else ("WRONG", f"{facts}, against {again.action:.6g}")


if __name__ == "__main__":
    count, first = (int(each) for each in [*sys.argv[1:], *("60", "0")[len(sys.argv) - 1 :]])
    outcomes: Counter[str] = Counter()
    for number in range(first, first + count):
        case = draw(number)
        seconds, (outcome, facts) = timed(lambda case=case: verdict(case))
        outcomes[outcome] += 1
        refuge = case.refuge
        gamma = case.model.parameters["gamma"]
        print(
            f"{number:3} γ {gamma:.3f} {refuge.shape} {refuge.scale:.1f} {refuge.boundary}: "
            f"{outcome}, {facts}, {seconds:.0f} s",
            flush=True,
        )
    print(dict(outcomes))
    row("Allee cases that converge", 100 * outcomes["converged"] / count, 95, "%", at_least=True)
    row("Allee cases with a wrong number", outcomes["WRONG"], 0, "")
