"""One timed solve on a fixed grid, in a process of its own. scale.py starts these.

    one_solve.py MODEL DIMENSION CELLS [--poisson]

It prints the seconds of the solve, its peak memory, and perhaps the seconds of a Poisson solve.
"""

import json
import sys

from timing import COMM, cube_case, peak_gibibytes, poisson_seconds, timed

import fe_refuge

LENGTHS = {"transcritical": 10.0, "allee": 14.0}

if __name__ == "__main__":
    model, dimension, cells = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    # A small solve first, so that imports and compiled code are in place, as the Poisson form is.
    fe_refuge.solve(
        fe_refuge.Case(**cube_case(model, dimension, LENGTHS[model], 24 // (dimension - 1)))
    )
    case = fe_refuge.Case(**cube_case(model, dimension, LENGTHS[model], cells))
    seconds, result = timed(lambda: fe_refuge.solve(case))
    facts = {
        "seconds": seconds,
        "memory": peak_gibibytes(),
        "unknowns": result.unknowns,
        "action": result.action,
    }
    if "--poisson" in sys.argv:
        facts["poisson"] = poisson_seconds(dimension, cells)
    if COMM.rank == 0:
        print(json.dumps(facts))
