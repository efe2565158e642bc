"""A finite set of states for the master equation, and the chain of transitions among them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fe_refuge.stochastic.chain import Chain, reached
from fe_refuge.stochastic.process import Process, not_finite
from fe_refuge.support.arrays import Flags, Floats, Ints
from fe_refuge.support.errors import InputError
from fe_refuge.support.time_limit import check_time

MAX_STATES = 1_500_000
_MAX_TRANSITIONS = 40_000_000
_STEEPEST = 3.0


@dataclass(frozen=True)
class Truncation:
    """The master equation, Eq. (13), on some states. Jumps to any others are left out."""

    states: Ints
    """(states, sites) counts in lexical order, without the empty state."""
    chain: Chain
    boundary: Flags
    """The states from which a jump was left out."""
    costs: Floats
    """How far out each state lies: about −ln of the chance of such high counts."""
    guess: Floats
    """A rough ln x."""


def truncate(process: Process, start: Floats, heights: Ints, depth: float) -> Truncation:
    """The states with Σ_i cost_i(n_i) ≤ `depth` that can be reached from `start`.

    Counts up to `heights` cost nothing, since every way to extinction leads through them. A
    fraction in `start` stands for both whole numbers next to it.
    """
    profiles = _profiles(process, heights, depth)
    states, costs = _enumerate(process, [cost for cost, _ in profiles], depth)
    guess = np.sum([shape[n] for (_, shape), n in zip(profiles, states.T, strict=True)], axis=0)
    return _connect(process, start, states, costs, guess)


def size_within(process: Process, heights: Ints, depth: float) -> int:
    """How many states `truncate` gives at most, without finding their transitions."""
    costs = [cost for cost, _ in _profiles(process, heights, depth)]
    return len(_enumerate(process, costs, depth)[1])


def shrink(
    process: Process, start: Floats, whole: Truncation, logs: Floats, depth: float
) -> Truncation:
    """The part of `whole` within a smaller `depth`, with its solution `logs` as the guess."""
    kept = whole.costs <= depth
    guess = np.where(np.isfinite(logs), logs, whole.guess)
    return _connect(process, start, whole.states[kept], whole.costs[kept], guess[kept])


def state_limit(process: Process) -> int:
    """The most states whose transitions fit in memory."""
    kinds = process.sites * (len(process.steps) + 1) + process.moves.nnz
    return max(min(MAX_STATES, _MAX_TRANSITIONS // kinds), 1)


def too_many(process: Process) -> InputError:
    """The error for a process that needs more than `state_limit`."""
    return InputError(
        f"The master equation needs more than {state_limit(process):,} states, the limit for "
        f"{process.sites:,} site{'s' * (process.sites > 1)}. Lower `capacity` or the number of "
        "sites, or use `simulate` for short times and `solve` for long ones."
    )


def check_room(process: Process, heights: Floats | Ints) -> None:
    """Refuse counts below which there are too many states already."""
    if np.log1p(heights).sum() > np.log(state_limit(process)):
        raise too_many(process)


def _profiles(process: Process, heights: Ints, depth: float) -> list[tuple[Floats, Floats]]:
    check_room(process, heights)
    return [_profile(process, heights, site, depth) for site in range(process.sites)]


def _profile(process: Process, start: Ints, site: int, depth: float) -> tuple[Floats, Floats]:
    """The cost and a rough ln x of each count on a site whose neighbours stay as they start."""
    arrivals, steps = (start @ process.moves)[site], process.steps
    height = 2 * int(start[site]) + 64
    while True:
        counts = np.arange(1, height)
        rates = np.nan_to_num(process.jump_rates(0 * counts + site, counts), posinf=0.0)
        departures = process.departures[site] * counts
        up = rates @ np.maximum(steps, 0) + arrivals + 1e-300
        down = rates @ np.maximum(-steps, 0) + departures + 1e-300
        # The p with Σ W_r (exp(r p) − 1) = 0: exact for single steps, and near a balance.
        stride = (rates @ steps**2 + arrivals + departures + 2e-300) / (up + down)
        slopes = np.clip(np.log(down) - np.log(up), -_STEEPEST, _STEEPEST) / stride
        costs = np.cumsum(np.where(counts > start[site], np.maximum(slopes, 0), 0))
        if costs[-1] > depth:
            return np.append(0, costs[costs <= depth]), np.append(0, -np.cumsum(slopes))
        if height > MAX_STATES:
            raise too_many(process)
        height *= 2


def _enumerate(process: Process, by_site: list[Floats], depth: float) -> tuple[Ints, Floats]:
    """All counts within `depth` but the empty state, and their costs."""
    states, costs = np.zeros((1, 0), dtype=np.int32), np.zeros(1)
    for cost in by_site:
        choices = np.maximum(np.searchsorted(cost, depth - costs, side="right"), 1)
        if choices.sum() > state_limit(process):
            raise too_many(process)
        parents = np.repeat(np.arange(len(costs)), choices)
        counts = np.arange(len(parents)) - (np.cumsum(choices) - choices)[parents]
        states = np.column_stack([states[parents], counts.astype(np.int32)])
        costs = costs[parents] + cost[counts]
    return states[1:], costs[1:]


def _connect(
    process: Process, start: Floats, states: Ints, costs: Floats, guess: Floats
) -> Truncation:
    # The margin keeps the code of a count that is too high from meaning another state.
    shape = (states.max(axis=0) + process.steps.max(initial=1) + 1).tolist()
    if math.prod(shape) >= 2**63:
        raise too_many(process)
    strides = np.array([math.prod(shape[site + 1 :]) for site in range(process.sites)])
    codes, size = states @ strides, len(states)
    exits, boundary, entries = np.zeros(size), np.zeros(size, dtype=bool), []
    for shift, rates in _transitions(process, states, strides):
        check_time()
        sources = np.flatnonzero(rates).astype(np.int32)
        wanted = codes[sources] + shift
        targets = np.minimum(np.searchsorted(codes, wanted), size - 1).astype(np.int32)
        found, dead = codes[targets] == wanted, sources[wanted == 0]
        exits[dead] += rates[dead]
        boundary[sources[~found & (wanted != 0)]] = True
        entries.append((rates[sources[found]], targets[found], sources[found]))
    data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csr_array((data, (rows, columns)), (size, size))
    origins = np.flatnonzero((np.abs(states - start) < 1).all(axis=1))
    kept = np.sort(reached(matrix.T, origins))
    _check_finite(process, states[kept])
    chain = Chain(matrix, exits).within(kept)
    return Truncation(states[kept], chain, boundary[kept], costs[kept], guess[kept])


def _transitions(process: Process, states: Ints, strides: Ints) -> Iterator[tuple[int, Floats]]:
    """Each kind of event: how it changes the code of a state, and its rate in every state."""
    for site, counts in enumerate(states.T):
        levels = np.arange(counts.max() + 1)
        table = process.jump_rates(0 * levels + site, levels)
        for step, rates in zip(process.steps, table.T, strict=True):
            yield step * strides[site], np.nan_to_num(rates, posinf=0.0)[counts]
        yield -strides[site], process.losses[site] * counts
    moves = process.moves.tocoo()
    for source, target, rate in zip(moves.row, moves.col, moves.data, strict=True):
        yield strides[target] - strides[source], rate * states[:, source]


def _check_finite(process: Process, states: Ints) -> None:
    for site, counts in enumerate(states.T):
        levels = np.flatnonzero(np.bincount(counts))
        faulty = ~np.isfinite(process.jump_rates(0 * levels + site, levels)).all(axis=1)
        if faulty.any():
            raise not_finite(levels[faulty][0], process.capacities[site])
