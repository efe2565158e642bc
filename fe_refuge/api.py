"""The public functions. Each is collective over `comm`, which by default is all ranks."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from fe_refuge.case.case import Case
from fe_refuge.case.refuge import Refuge
from fe_refuge.output import folder, results
from fe_refuge.output.checkpoints import Checkpoints
from fe_refuge.result import critical_size as _critical_size
from fe_refuge.result import evolution, inspection, master, simulation, solution, states
from fe_refuge.result import lifetime as _lifetime
from fe_refuge.result import nucleation as _nucleation
from fe_refuge.result import scan as _scan
from fe_refuge.support.errors import InputError
from fe_refuge.support.launch import world
from fe_refuge.support.parallel import Comm, on_root
from fe_refuge.support.suspicions import suspicions_in_errors


def solve(
    case: Case,
    comm: Comm | None = None,
    *,
    sensitivity: bool = False,
    checkpoint: str | PathLike[str] | None = None,
) -> results.Result:
    """The action of extinction with its error, the most likely path, and perhaps derivatives.

    With a `checkpoint` folder the solve stores its progress there, and the same call resumes on
    any number of ranks. Saving a result into that folder removes the checkpoint.
    """
    with _running(case, comm) as ranks:
        if checkpoint is None:
            return results.Result.of(solution.solve(case, ranks, sensitivity))
        store = Checkpoints(ranks, Path(checkpoint), case)
        with store.dropped_on_failure():
            return results.Result.of(solution.solve(case, ranks, sensitivity, store=store))


def scan(
    case: Case,
    vary: Mapping[str, Sequence[float]],
    comm: Comm | None = None,
    *,
    target: Mapping[str, float] | None = None,
    out: str | PathLike[str] | None = None,
    lifetime: bool = False,
    precision: float = simulation.DEFAULT_PRECISION,
    seed: int = 0,
    budget: float = simulation.DEFAULT_BUDGET,
) -> results.Scan:
    """`solve` at each value of one dotted key, or on the grid of two. Or else `lifetime`, which
    takes the last three arguments.

    A `target`, such as `{"exponent": 20}`, asks which value reaches it. With `out`, each row is
    stored as it finishes, and the same call resumes.
    """

    def keep(rows: _scan.Rows) -> None:
        if out is not None:
            results.Scan.of(rows).save(out)

    with _running(case, comm) as ranks:
        earlier = None
        if out is not None:
            on_root(ranks, lambda: folder.check_folder(Path(out), "scan"))
            if on_root(ranks, (Path(out) / folder.RECORD).exists):
                earlier = results.load(Path(out), ranks)
        effort = _scan.Effort(precision, seed, budget) if lifetime else None
        return results.Scan.of(_scan.scan(case, vary, target, ranks, earlier, keep, effort))


def steady_states(case: Case, comm: Comm | None = None) -> results.SteadyStates:
    """The steady states, with their stability and free energy."""
    with _running(case, comm) as ranks:
        return results.SteadyStates.of(states.steady(case, ranks))


def critical_size(case: Case, comm: Comm | None = None) -> results.CriticalSize:
    """The factor on all lengths that makes the refuge just critical."""
    with _running(case, comm) as ranks:
        return results.CriticalSize.of(_critical_size.critical_size(case, ranks))


def evolve(case: Case, until: float, comm: Comm | None = None) -> results.Evolution:
    """The noiseless dynamics from `case.initial`, up to the time `until`."""
    with _running(case, comm) as ranks:
        return results.Evolution.of(evolution.evolve(case, until, ranks))


def nucleation(case: Case, comm: Comm | None = None) -> results.Nucleation:
    """Rates of nucleation and mean times in a very large refuge with a strong Allee effect."""
    with _running(case, comm) as ranks:
        return results.Nucleation.of(_nucleation.nucleation(case, ranks))


def lifetime(
    case: Case,
    comm: Comm | None = None,
    *,
    precision: float = simulation.DEFAULT_PRECISION,
    horizon: float | None = None,
    seed: int = 0,
    budget: float = simulation.DEFAULT_BUDGET,
) -> results.Lifetime:
    """The mean time to extinction and the risk by the `horizon`, each to a relative `precision`.

    It takes the cheapest method that is good enough, and at most a `budget` of events.
    """
    with _running(case, comm) as ranks:
        found = _lifetime.lifetime(_until(case, horizon), precision, seed, budget, ranks)
        return results.Lifetime.of(found)


def exact(case: Case, comm: Comm | None = None, *, horizon: float | None = None) -> results.Exact:
    """The master equation's own mean time to extinction and its risk, for a few sites."""
    with _running(case, comm) as ranks:
        return results.Exact.of(master.exact(_until(case, horizon), ranks))


def simulate(
    case: Case,
    runs: int = 100,
    seed: int = 0,
    budget: float = simulation.DEFAULT_BUDGET,
    comm: Comm | None = None,
    *,
    method: str | None = None,
    precision: float | None = None,
    horizon: float | None = None,
) -> results.Simulation:
    """Direct `runs` of the exact process on sites, which share a `budget` of events equally.

    With a `precision`, or the `method` "auto" or "splitting", it samples until it has that error.
    """
    with _running(case, comm) as ranks:
        case = _until(case, horizon)
        found = simulation.simulate(case, runs, seed, budget, ranks, method, precision)
        return results.Simulation.of(found)


def inspect_mesh(
    subject: Case | Refuge | str | PathLike[str], comm: Comm | None = None
) -> results.MeshSummary:
    """The size, parts, tags and cell quality of a case's refuge, or of a mesh or outline file."""
    if not isinstance(subject, Case):
        refuge = subject if isinstance(subject, Refuge) else Refuge(file=Path(subject))
        return results.MeshSummary.of(inspection.inspect(refuge, world() if comm is None else comm))
    with _running(subject, comm) as ranks:
        return results.MeshSummary.of(inspection.inspect(subject, ranks))


def load_result(path: str | PathLike[str], comm: Comm | None = None) -> Any:
    """What `save` wrote into a folder, on whatever number of ranks."""
    return results.load(Path(path), world() if comm is None else comm)


def report(path: str | PathLike[str], comm: Comm | None = None) -> Path:
    """Write a self-contained report.html into the folder of a result or a scan."""
    from fe_refuge.output.report.writing import write_report

    return write_report(Path(path), world() if comm is None else comm)


def figures(answer: Any) -> dict[str, Any]:
    """The plots of a report, as matplotlib figures by name. Only rank 0 gets them."""
    from fe_refuge.output.plots.selection import figures

    return figures(answer)


def _until(case: Case, horizon: float | None) -> Case:
    return case if horizon is None else case.changed({"model.horizon": horizon})


@contextmanager
def _running(case: Case, comm: Comm | None) -> Iterator[Comm]:
    if not isinstance(case, Case):
        raise InputError(f"Expected a Case, not {type(case).__name__}. Read a file with load_case.")
    own = getattr(case.refuge.mesh, "comm", None)
    if own is not None and comm is not None and comm.Compare(own) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("The mesh lives on another communicator than `comm`. Leave `comm` out.")
    if comm is None:
        comm = world() if own is None else own
    # The matrices are small, and threads would only fight with other ranks over the cores.
    with threadpool_limits(1), case.named_in_errors(), suspicions_in_errors():
        yield comm
