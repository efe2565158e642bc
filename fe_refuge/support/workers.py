"""One rank leads a computation, and hands pieces of it to all.

`mpi4py.futures` does this too, but its leader takes no share, which idles half of two cores.
"""

from collections.abc import Callable, Sequence

from fe_refuge.support.errors import OutOfTime
from fe_refuge.support.failures import numerical_failures
from fe_refuge.support.parallel import Comm, on_root, together


def led[Task, Outcome, Result](
    comm: Comm,
    work: Callable[[Task], Outcome],
    lead: Callable[[Callable[[Sequence[Task]], list[Outcome]]], Result],
) -> Result:
    """What `lead` returns on rank 0. Its argument maps `work` over tasks, on all ranks."""

    def share(tasks: Sequence[Task]) -> list[Outcome]:
        with together(comm), numerical_failures():
            mine = [work(each) for each in tasks[comm.rank :: comm.size]]
        hands = comm.gather(mine) or []
        return [hands[i % comm.size][i // comm.size] for i in range(len(tasks) * bool(hands))]

    def leading() -> Result:
        try:
            with numerical_failures():
                return lead(lambda tasks: share(comm.bcast(tasks)))
        finally:
            comm.bcast(None)

    while comm.rank and (tasks := comm.bcast(None)) is not None:
        try:
            share(tasks)
        except (Exception, OutOfTime):  # the leader has the same error, and passes it on
            continue
    return on_root(comm, leading)
