"""ln T by solve, exact and simulate on one plot: docs/images/times.png.

./run python benchmarks/three_methods.py
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fe_refuge

CASE = fe_refuge.Case(
    model={"name": "branching-annihilation", "diffusion": 0.3},
    refuge={"shape": "lattice", "sites": 2},
)


def at(capacity: float) -> fe_refuge.Case:
    return CASE.changed({"model.capacity": capacity})


if __name__ == "__main__":
    capacities, few = np.array([2, 3, 4, 6, 8, 12, 16, 20, 25, 30]), [3, 6, 9, 12, 15, 18]
    solved = [fe_refuge.solve(at(each)) for each in capacities]
    runs = [fe_refuge.simulate(at(each), runs=200, seed=1) for each in few]
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(
        capacities, [each.exponent for each in solved], ":", color="C0", label="solve: exponent"
    )
    axes.plot(
        capacities,
        [each.log_mean_time for each in solved],
        color="C0",
        label="solve: with prefactor",
    )
    exact = [fe_refuge.exact(at(each)).log_mean_time for each in capacities]
    axes.plot(capacities, exact, "o", color="C1", fillstyle="none", label="exact")
    errors = [2 * each.standard_error / each.mean_time for each in runs]
    axes.errorbar(
        few, np.log([each.mean_time for each in runs]), errors, fmt=".k", label="simulate"
    )
    axes.set(xlabel="capacity K", ylabel="ln T")
    axes.legend()
    figure.savefig(Path(__file__).parent.parent / "docs" / "images" / "times.png", dpi=110)
