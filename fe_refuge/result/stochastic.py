"""The master equation of a lattice or a network: solved exactly, or simulated."""

import logging
import math
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np
from scipy import sparse

from fe_refuge.case.case import Case
from fe_refuge.case.table import KeyedError
from fe_refuge.discretisation.sites import CENTRE, sites_of
from fe_refuge.result import frames, remarks
from fe_refuge.result.answer import Answer
from fe_refuge.result.problem import Setup, sampled
from fe_refuge.result.solution import solve
from fe_refuge.steady.relaxation import settle
from fe_refuge.steady.system import System
from fe_refuge.stochastic.process import Process
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import RefugeError
from fe_refuge.support.parallel import Comm, on_root

_log = logging.getLogger(__name__)

DEFAULT_BUDGET = 2e9
_PREDICTED_UP_TO = 400  # sites; beyond, the prediction could take longer than the runs


@dataclass(frozen=True, kw_only=True)
class MasterSolution(Answer):
    command = "exact"

    log_mean_time: float
    """−ln of the rate at which the quasi-stationary distribution decays."""
    truncation_error: float
    states: int
    marginals: tuple[tuple[float, ...], ...]
    """For each site, the quasi-stationary probability of 0, 1, 2, ... individuals."""


@dataclass(frozen=True, kw_only=True)
class Runs(Answer):
    command = "simulate"

    mean_time: float | None
    """None if no run died out."""
    standard_error: float | None
    runs: int
    censored: int
    """Runs that the budget stopped. They count as time survived, never as extinctions."""
    lower_bound: float | None
    """On the mean time, at 95% confidence, if no run died out."""
    seed: int
    events: int
    times: tuple[float, ...] = field(default=())
    """Of the runs that died out."""


def exact(case: Case, comm: Comm) -> MasterSolution:
    from fe_refuge.stochastic.master import solve_master

    setup, process, density = _process(case, "exact")

    def work() -> tuple[float, float, int, list[Floats], Floats]:
        found = solve_master(process, density)
        return (
            found.log_mean_time,
            found.truncation_error,
            found.state_count,
            list(found.marginals),
            found.mean_counts,
        )

    log_time, error, states, marginals, counts = on_root(comm, work)
    assert setup.layout.patches is not None
    patches, mean = replace(setup.layout.patches, comm=comm), counts / process.capacities
    return MasterSolution(
        log_mean_time=float(log_time),
        truncation_error=float(error),
        states=int(states),
        marginals=tuple(tuple(each.tolist()) for each in marginals),
        warnings=setup.layout.warnings,
        case=remarks.resolved_case(setup),
        comm=comm,
        make_fields=lambda: replace(
            frames.of_patches(patches), steady={"density": mean[patches.share]}
        ),
    )


def simulate(case: Case, runs: int, seed: int, budget: float, comm: Comm) -> Runs:
    from fe_refuge.stochastic import simulation

    for key, value, least in (("runs", runs, 1), ("seed", seed, 0), ("budget", budget, runs)):
        if not least <= value < 2**63:
            raise KeyedError(f"must be at least {least}, and below 2^63.", key)
    setup, process, density = _process(case, "simulate")
    warnings = list(setup.layout.warnings)
    if not density.any():
        density = np.ones(len(density))
        warnings.append("No population persists without noise, so the runs start from q = 1.")
    elif len(density) <= _PREDICTED_UP_TO:
        log_events = _predicted(case, comm) + math.log(simulation.event_rate(process, density))
        if log_events > math.log(budget / runs):
            warnings.append(
                "The predicted time is out of reach: a run needs about "
                f"10^{log_events / math.log(10):.0f} "
                f"events, and has {budget / runs:.2g}. Use solve, lower the capacity, or raise "
                "--budget."
            )
            _log.warning(warnings[-1])
    found = simulation.simulate(process, density, runs, seed, int(budget), comm)
    if censored := int(np.sum(found.censored)):
        warnings.append(f"The budget stopped {censored} of {runs} runs, which count as censored.")
    return Runs(
        mean_time=found.mean_time,
        standard_error=found.standard_error,
        runs=runs,
        censored=censored,
        lower_bound=found.lower_bound,
        seed=seed,
        events=int(np.sum(found.events)),
        times=tuple(found.times[~found.censored].tolist()),
        warnings=tuple(warnings),
        case=remarks.resolved_case(setup),
        comm=comm,
    )


def _predicted(case: Case, comm: Comm) -> float:
    """The exponent of the mean time, or −∞ if it cannot be had."""
    try:
        return solve(case.changed({"model.capacity": None}), comm).action * (
            case.model.capacity or 0
        )
    except RefugeError:
        return -math.inf


def _process(case: Case, command: str) -> tuple[Setup, Process, Floats]:
    """The process and its established density. Every rank makes the whole of it."""
    if not case.refuge.discrete:
        raise KeyedError(
            f'{command} needs sites. Use shape = "lattice" or "network", or set refuge.spacing.',
            "refuge",
        )
    if case.transition is not None:
        raise KeyedError(
            f"{command} gives times to extinction only. Remove this table.", "transition"
        )
    setup = Setup.of(case, MPI.COMM_SELF)
    patches, coefficients = setup.layout.patches, setup.coefficients
    assert patches is not None
    sites = sites_of(patches, 1, coefficients.diffusion, coefficients.kinetics)
    conductances, leaks = patches.conductances(coefficients.diffusion(patches, CENTRE))
    sizes, losses = patches.network.sizes, patches.network.losses
    hops = sparse.csr_array(sparse.diags_array(1 / sizes) @ conductances)
    process = Process(
        sites.kinetics, (case.model.capacity or 1) * sizes, hops, losses + leaks / sizes
    )
    if case.model.capacity is None:
        raise KeyedError(
            "this is missing. Add the number of individuals on a site at q = 1.", "model.capacity"
        )
    onsite = setup.uniform_onsite or sampled(MPI.COMM_SELF, sites.kinetics)
    system = System(sites.space, sites.kinetics, onsite)
    density = settle(system, system.constant(onsite.top)) if onsite.top else None
    return setup, process, system.constant(0.0) if density is None else np.maximum(density, 0)
