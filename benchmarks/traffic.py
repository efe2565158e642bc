"""What a solve sends between ranks, and from that an estimate for a large machine.

    ./run python benchmarks/traffic.py        (a few minutes)

The project's own calls are counted by a communicator, and PETSc's by its log. The few with which
DOLFINx sets up a space are left out. The counts do not depend on how many cores there are.
"""

import json
import math
import pickle
import sys
from collections import Counter
from typing import Any

from jobs import job, on_ranks
from timing import COMM, MPI, PETSc, cube_case

import fe_refuge

# Ranks and cells a side, with 125,000 unknowns a rank in both.
RUNS = ((2, 64), (8, 101))
RANKS, UNKNOWNS = 1000, 10**9
# The machine that is assumed: seconds a message, and bytes a second for each rank.
LATENCY, BANDWIDTH = 5e-6, 1e9
COUNTS: Counter[str] = Counter()


def count(kind: str, calls: int, size: int) -> None:
    COUNTS.update({kind: int(calls), f"{kind} bytes": int(size)})


def pickled(method: str, kind: str) -> Any:
    def call(self: Any, value: Any, *more: Any, **options: Any) -> Any:
        result = getattr(MPI.Intracomm, method)(self, value, *more, **options)
        count(kind, 1, len(pickle.dumps(result)))
        return result

    return call


class Counting(MPI.Intracomm):
    __module__ = "mpi4py.MPI"  # petsc4py knows a communicator by this
    allreduce, bcast = (pickled(each, "reductions") for each in ("allreduce", "bcast"))
    allgather, alltoall = (pickled(each, "gathers") for each in ("allgather", "alltoall"))

    def Allreduce(self, source: Any, result: Any, op: Any) -> None:
        count("reductions", 1, result.nbytes)
        super().Allreduce(source, result, op)

    def Alltoallv(self, source: Any, result: Any) -> None:
        rows, sizes = source[0], source[1] * source[0].itemsize
        count(
            "messages", (sizes > 0).sum() - bool(sizes[self.rank]), rows.nbytes - sizes[self.rank]
        )
        count("gathers", 1, 4 * self.size)  # every rank looks through all ranks' counts
        super().Alltoallv(source, result)


def counted(cells: int) -> dict[str, int]:
    """The counts of one solve, each on the rank where it is largest."""
    case = fe_refuge.Case(**cube_case("transcritical", 3, 10.0, cells))
    PETSc.Log.begin()
    with (event := PETSc.Log.Event("solve")):
        result = fe_refuge.solve(case, Counting(COMM))
    log = event.getPerfInfo()
    count("reductions", log["numReductions"], 8 * log["numReductions"])
    # PETSc logs a message at both of its ends.
    count("messages", log["numMessages"] / 2, log["messageLength"] / 2)
    most = {key: COMM.allreduce(COUNTS[key], op=MPI.MAX) for key in sorted(COUNTS)}
    return most | {"ranks": COMM.size, "unknowns": result.unknowns}


def estimate(small: dict[str, int], large: dict[str, int]) -> dict[str, float]:
    """Seconds. The steps of a solve are taken to go on growing as the reductions did."""
    power = math.log(
        large["reductions"] / small["reductions"], large["unknowns"] / small["unknowns"]
    )
    steps = (UNKNOWNS / large["unknowns"]) ** max(power, 0)
    more_ranks = RANKS / large["ranks"]
    more_each = UNKNOWNS / large["unknowns"] / more_ranks
    alone = job("transcritical", 3, round((UNKNOWNS / RANKS) ** (1 / 3)) + 1)

    def seconds(kind: str, calls: float, size: float) -> float:
        return steps * (calls * large[kind] * LATENCY + size * large[f"{kind} bytes"] / BANDWIDTH)

    tree = 2 * math.log2(RANKS)
    return {
        "computing": steps * alone["seconds"],
        "reductions": seconds("reductions", tree, tree),
        # At worst, one message to every rank.
        "gathers": seconds("gathers", RANKS, more_ranks),
        # An inner rank has 26 neighbours and 6 faces, and one of eight has 7 and 3.
        "messages": seconds("messages", 26 / 7, 2 * more_each),
        "GiB a rank": alone["memory"],
    }


if __name__ == "__main__" and len(sys.argv) > 1:
    counts = counted(int(sys.argv[1]))
    if COMM.rank == 0:
        print(json.dumps(counts))
elif __name__ == "__main__":
    runs = [on_ranks(ranks, __file__, cells) for ranks, cells in RUNS]
    for key in runs[0]:
        print(f"| {key} |", *(f"{each[key]:,} |" for each in runs))
    print(f"\nAn estimate for {RANKS:,} ranks and {UNKNOWNS:,} unknowns, in seconds:")
    for key, value in estimate(*runs).items():
        print(f"| {key} | {value:.2g} |")
