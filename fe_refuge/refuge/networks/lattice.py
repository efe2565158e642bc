"""Square lattices that are a plain block of sites."""

import numpy as np

from fe_refuge.refuge.edges import edge_length
from fe_refuge.refuge.networks.network import Network
from fe_refuge.refuge.shapes import Shape
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.errors import InputError

MAX_SITES = 4_000_000


def block(shape: Shape) -> Network:
    """Sites at 1, 2, ... along each axis, each linked to its neighbours at the rate 1.

    An edge condition holds at the missing site beyond the last, so a link to there has the
    rate 1/(1 + ℓ). With ℓ = 0 that is the paper's absorbing edge.
    """
    counts = [round(length) for length in shape.lengths]
    if np.prod(shape.lengths, dtype=float) > MAX_SITES:
        raise InputError(
            f"refuge: the lattice would have more than {MAX_SITES:,} sites. Use fewer, or the "
            "continuum."
        )
    sites = np.arange(np.prod(counts)).reshape(counts)
    links, leaks = [], np.zeros(sites.size)
    for axis, ends in enumerate(shape.conditions):
        rows = np.moveaxis(sites, axis, 0)
        links.append(np.column_stack([rows[:-1].ravel(), rows[1:].ravel()]))
        if ends[0] == "periodic" and len(rows) > 1:
            links.append(np.column_stack([rows[-1].ravel(), rows[0].ravel()]))
        for row, condition in zip((rows[0], rows[-1]), ends, strict=True):
            leaks[row.ravel()] += 1 / (1 + edge_length(condition))
    return numbered_sites(
        np.indices(counts).reshape(len(counts), -1).T + 1.0, np.vstack(links), leaks, 1.0
    )


def numbered_sites(points: Floats, links: Ints, leaks: Floats, spacing: float) -> Network:
    """Sites of the size a^d, with links and `leaks` in units of a^(d − 2), for a = `spacing`."""
    count, d = points.shape
    names, rate = tuple(map(str, range(1, count + 1))), spacing ** (d - 2)
    sizes, rates = np.full(count, spacing**d), np.full(len(links), rate)
    return Network(names, sizes, links, rates, np.zeros(count), rate * leaks, points)
