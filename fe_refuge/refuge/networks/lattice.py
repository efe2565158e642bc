"""Square lattices: a block of sites, or the sites that fall inside an outline."""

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
    _check_count(float(np.prod(shape.lengths)))
    sites = np.arange(np.prod(counts)).reshape(counts)
    links, leaks = [], np.zeros(sites.size)
    for axis, ends in enumerate(shape.conditions):
        rows = np.moveaxis(sites, axis, 0)
        links.append(np.column_stack([rows[:-1].ravel(), rows[1:].ravel()]))
        if ends[0] == "periodic" and len(rows) > 1:
            links.append(np.column_stack([rows[-1].ravel(), rows[0].ravel()]))
        for row, condition in zip((rows[0], rows[-1]), ends, strict=True):
            leaks[row.ravel()] += 1 / (1 + edge_length(condition))
    return _network(
        np.indices(counts).reshape(len(counts), -1).T + 1.0, np.vstack(links), leaks, 1.0
    )


def laid_over(segments: Floats, lengths: Floats, outer: np.ndarray, spacing: float) -> Network:
    """The sites inside a flat refuge, one in the middle of each square of side `spacing`.

    `segments` (n, 2, 2) have the edge conditions `lengths`, and the `outer` ones enclose the
    refuge. A link that meets a segment at a distance s leads out at the rate spacing/(s + ℓ).
    """
    origin = segments.min(axis=(0, 1)) - spacing / 2 * (1 + 1e-7)  # off any vertex of the mesh
    ends = (segments - origin) / spacing
    counts = np.ceil(ends.max(axis=(0, 1))).astype(int) + 1
    _check_count(float(np.prod(counts.astype(float))) / 10)
    crossings = [_crossings(ends, axis) for axis in (0, 1)]
    segment, line, place = (each[outer[crossings[0][0]]] for each in crossings[0])
    flips = np.zeros(counts, dtype=int)
    np.add.at(flips, (np.ceil(place).astype(int), line), 1)
    inside = flips.cumsum(axis=0) % 2 == 1
    if not inside.any():
        raise InputError(
            "refuge.spacing: no site falls inside the refuge. Make the spacing smaller."
        )
    sites = np.where(inside, inside.cumsum().reshape(counts) - 1, -1)
    links, leaks = [], np.zeros(inside.sum())
    for axis, (segment, line, place) in enumerate(crossings):
        rows, below = np.moveaxis(sites, axis, 0), np.floor(place).astype(int)
        uncut = (rows[:-1] >= 0) & (rows[1:] >= 0)
        uncut[below, line] = False
        links.append(np.column_stack([rows[:-1][uncut], rows[1:][uncut]]))
        along = ends[segment, 1] - ends[segment, 0]
        slanted = (
            lengths[segment] / spacing * np.linalg.norm(along, axis=1) / abs(along[:, 1 - axis])
        )
        for site, distance in (
            (rows[below, line], place - below),
            (rows[below + 1, line], below + 1 - place),
        ):
            nearest = np.lexsort((distance, site))
            nearest = nearest[(np.diff(site[nearest], prepend=-2) != 0) & (site[nearest] >= 0)]
            leaks[site[nearest]] += 1 / (np.maximum(distance[nearest], 0.1) + slanted[nearest])
    return _network(origin + spacing * np.argwhere(inside), np.vstack(links), leaks, spacing**2)


def _crossings(ends: Floats, axis: int) -> tuple[Ints, Ints, Floats]:
    """Where the lattice's lines along `axis` meet segments: segment, line and place."""
    across = ends[..., 1 - axis]
    first, last = (np.ceil(each).astype(int) for each in np.sort(across, axis=1).T)
    segment = np.repeat(np.arange(len(ends)), last - first)
    line = (
        first[segment]
        + np.arange(len(segment))
        - np.repeat(np.cumsum(last - first) - (last - first), last - first)
    )
    share = (line - across[segment, 0]) / (across[segment, 1] - across[segment, 0])
    return segment, line, (1 - share) * ends[segment, 0, axis] + share * ends[segment, 1, axis]


def _network(points: Floats, links: Ints, leaks: Floats, size: float) -> Network:
    count = len(points)
    names = tuple(map(str, range(1, count + 1)))
    return Network(
        names, np.full(count, size), links, np.ones(len(links)), np.zeros(count), leaks, points
    )


def _check_count(sites: float) -> None:
    if sites > MAX_SITES:
        raise InputError(
            f"refuge: the lattice would have more than {MAX_SITES:,} sites. Use fewer, or the "
            "continuum."
        )
