"""Whether a population is sure to die out. If it is not, its mean time is infinite."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from fe_refuge.stochastic.process import Process
from fe_refuge.support.arrays import Flags, Floats, Ints
from fe_refuge.support.errors import InputError

_TRAPPED = "it can reach numbers from which no sequence of jumps leads to 0"


def check_mortal(process: Process, start: Ints) -> None:
    """Refuse a process that, from the counts `start`, may go on for ever."""
    sites, steps = np.arange(process.sites), process.steps
    if np.any(process.jump_rates(sites, 0 * sites) > 0):
        raise InputError(
            "Individuals appear on empty sites, so the population can never die out for good. "
            "Make every birth rate vanish at q = 0, or use `solve` for a switch between states."
        )
    _, parts = connected_components(process.moves, directed=False)
    lone_deaths = process.jump_rates(sites, 0 * sites + 1)[:, steps == -1].sum(axis=1)
    drained = np.bincount(parts, process.losses + lone_deaths) > 0
    totals = np.bincount(parts, start).astype(np.int64)
    doubtful = np.flatnonzero(~drained & (totals > 0))
    if doubtful.size == 0:
        return
    fires = _possible_jumps(process, parts)
    for part in {(fires[each].tobytes(), totals[each]): each for each in doubtful}.values():
        _check_total(fires[part], steps, int(totals[part]))


def check_start(process: Process, start: Floats) -> None:
    """The same for mean counts. One individual more may decide, as where they die in pairs."""
    fewest = np.floor(start + 1e-9).astype(np.int64)
    check_mortal(process, fewest)
    unsure = np.flatnonzero(start > fewest + 1e-9)
    parts = connected_components(process.moves, directed=False)[1][unsure]
    # One more on any site of a connected part has the same effect.
    more = np.bincount(unsure[np.unique(parts, return_index=True)[1]], minlength=process.sites)
    check_mortal(process, fewest + more)


def immortal(cause: str = _TRAPPED) -> InputError:
    """The error for a population that may live for ever."""
    return InputError(
        f"The population may never die out, so its mean time is infinite: {cause}. Add a death "
        'of single individuals, such as "A -> 0", or a loss, or an absorbing boundary.'
    )


def _possible_jumps(process: Process, parts: Ints) -> Flags:
    """Whether each jump can happen, by connected part, small total count and step."""
    sites, steps = np.arange(process.sites), process.steps
    fires = np.zeros((parts.max() + 1, 8 * np.abs(steps).max() + 32, len(steps)), dtype=bool)
    for count in range(fires.shape[1]):
        np.logical_or.at(fires[:, count], parts, process.jump_rates(sites, 0 * sites + count) != 0)
    # Where individuals can hop, any number of them up to the total may meet on a site.
    joined = np.bincount(parts) > 1
    fires[joined] = np.logical_or.accumulate(fires[joined], axis=1)
    return fires


def _check_total(fires: Flags, steps: Ints, total: int) -> None:
    """Every total that the jumps can lead to must itself lead to zero."""
    size = len(fires)
    before, jump = np.nonzero(fires & (np.arange(size)[:, None] + steps < size))
    graph = sparse.csr_array((np.ones(len(jump)), (before, before + steps[jump])), (size, size))
    period = int(np.gcd.reduce(steps[jump])) or 1
    if period > 1 and total % period:
        raise immortal(
            f"it starts with {total} individuals, and their number changes only by multiples "
            f"of {period}"
        )
    first = min(total, size // 2 // period * period)
    reached = breadth_first_order(graph, first, return_predecessors=False)
    doomed = breadth_first_order(graph.T, 0, return_predecessors=False)
    if (trapped := np.setdiff1d(reached, doomed)).size:
        raise immortal(f"no sequence of jumps takes its number from {trapped[0]} to 0")
