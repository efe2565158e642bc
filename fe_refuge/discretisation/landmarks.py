"""Places at which a critical nucleus may form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from fe_refuge.discretisation.elements import Elements
from fe_refuge.mesh.domain import Domain
from fe_refuge.mesh.patches import Patches
from fe_refuge.mesh.versions import geometry_nodes
from fe_refuge.refuge.edges import ABSORBING
from fe_refuge.refuge.geometry import volume_factors
from fe_refuge.refuge.shapes import Shape
from fe_refuge.support.arrays import Floats
from fe_refuge.support.parallel import Exchange

KINDS = ("bulk", "wall", "corner")
_MOST = 80
_SAMPLE = 3000


@dataclass(frozen=True)
class Landmark:
    kind: str
    place: Floats


@dataclass(frozen=True)
class SearchGeometry:
    """What a search for saddles needs to know of a refuge, besides its Space."""

    landmarks: tuple[Landmark, ...]
    places: Floats
    """Of the unknowns."""
    distance: Callable[[Floats], Floats]
    """From a place to every unknown."""
    radius: float
    """The size of a nucleus, roughly."""
    simple: bool
    """Whether two stable states are all there can be: a uniform habitat in a convex shape."""
    exhaustive: bool = False
    """Whether every landmark is to be tried, as each site of a small network is."""
    mirrors: tuple[Landmark, ...] = ()
    """Places that are not tried, since a landmark is their mirror image."""


def geometry_of_mesh(
    elements: Elements, landmarks: tuple[Landmark, ...], radius: float, simple: bool
) -> SearchGeometry:
    domain, places = elements.domain, elements.places()
    mirrors = of_shape(domain.grid.shape, mirrors=True) if simple and domain.grid else ()
    distance = partial(distances, domain, places)
    return SearchGeometry(landmarks, places, distance, radius, simple, mirrors=mirrors)


def geometry_of_sites(patches: Patches, shape: Shape | None, radius: float) -> SearchGeometry:
    """A place is the number of a site, and distances are counted in hops.

    With a `shape`, the lattice is uniform and so well mixed that its landmarks are that shape's.
    """
    network = patches.network
    count = len(network.sizes)
    graph = sparse.csr_array((np.ones(len(network.links)), tuple(network.links.T)), (count, count))
    places = np.arange(count, dtype=float)[:, None]
    if shape is not None:
        spacing = network.sizes[0] ** (1 / shape.dimension)
        offsets = patches.points - patches.points.min(axis=0) + 0.4 * spacing
        near = (np.abs(offsets - each.place).sum(axis=1).argmin() for each in of_shape(shape))
        landmarks = [
            Landmark(each.kind, places[i]) for each, i in zip(of_shape(shape), near, strict=True)
        ]
    else:
        links = np.bincount(network.links.ravel(), minlength=count)
        order = np.argsort(links, kind="stable")
        chosen = np.union1d(order[: _MOST // 4], order[:: 1 + count // _MOST])
        missing = np.minimum(links.max() - links, 2)
        landmarks = [Landmark(KINDS[missing[i]], places[i]) for i in chosen]

    def distance(place: Floats) -> Floats:
        return shortest_path(graph, directed=False, indices=int(place[0]))[patches.share]

    return SearchGeometry(
        tuple(landmarks),
        places[patches.share],
        distance,
        radius,
        shape is not None,
        shape is None and count < _MOST,
    )


def distances(domain: Domain, places: Floats, origin: Floats) -> Floats:
    """As the crow flies, and across periodic edges."""
    offsets = np.abs(places - origin)
    if domain.grid:
        shape = domain.grid.shape
        offsets = np.minimum(offsets, np.where(shape.periodic, shape.lengths - offsets, np.inf))
    return np.linalg.norm(offsets, axis=-1)


def of_shape(shape: Shape, mirrors: bool = False) -> tuple[Landmark, ...]:
    """One of each set of places that the symmetry of a uniform shape makes alike, or all."""
    d = shape.dimension
    if shape.round:
        wall = [Landmark("wall", np.eye(d)[0] * shape.lengths[0] / 2)]
        return (*wall * (shape.conditions[0][0] != "absorbing"), Landmark("bulk", np.zeros(d)))
    options = []
    for length, (low, high) in zip(shape.lengths, shape.conditions, strict=True):
        ends = {0.0: low} if low == high and not mirrors else {0.0: low, length: high}
        walls = [(end, 1) for end, kind in ends.items() if kind not in ("absorbing", "periodic")]
        options.append([*walls, (length / 2, 0)])
    choices = sorted(product(*options), key=lambda choice: -sum(wall for _, wall in choice))
    landmarks = [
        Landmark(KINDS[min(2, sum(wall for _, wall in choice))], np.array([x for x, _ in choice]))
        for choice in choices
    ]
    # In a box, a nucleus in the open costs four to eight times one in a corner, and far more work.
    corners = [each for each in landmarks if each.kind == "corner"]
    return tuple(corners if d == 3 and corners and not mirrors else landmarks)


def of_domain(domain: Domain, radius: float) -> tuple[Landmark, ...]:
    """Vertices about `radius` apart, the sharpest corners first, then walls, then the inside."""
    places, openness = _vertices(domain)
    order = np.argsort(openness, kind="stable")
    stride = max(1, len(order) * domain.comm.size // _SAMPLE)
    kept = np.union1d(order[:_MOST], order[::stride])
    rows = np.vstack(domain.comm.allgather(np.column_stack([places[kept], openness[kept]])))
    rows = rows[np.lexsort(np.round(rows, 6).T)]
    while True:
        free = np.ones(len(rows), dtype=bool)
        chosen: list[Floats] = []
        while free.any() and len(chosen) <= _MOST:
            chosen.append(rows[free.argmax()])
            free &= distances(domain, rows[:, :-1], chosen[-1][:-1]) > radius
        if len(chosen) <= _MOST:
            kinds = (KINDS[int(row[-1] < 0.8) + int(row[-1] < 0.4)] for row in chosen)
            return tuple(Landmark(k, row[:-1]) for k, row in zip(kinds, chosen, strict=True))
        radius *= 1.3


def _vertices(domain: Domain) -> tuple[Floats, Floats]:
    """The owned vertices off absorbing edges, and the share of a full angle that each sees."""
    d, index_map = domain.dimension, domain.skeleton.geometry.index_map()
    nodes, owned = geometry_nodes(domain.skeleton), index_map.size_local
    count = owned + index_map.num_ghosts
    absorbing = domain.edges == ABSORBING
    fixed = absorbing.sum(axis=1, keepdims=True) - absorbing > 0
    corners = domain.positions(np.eye(d + 1))
    sums = np.column_stack(
        [np.bincount(nodes.ravel(), each.ravel(), count) for each in (_angles(corners), fixed)]
    ).astype(float)
    Exchange(domain.comm, owned, np.asarray(index_map.ghosts)).add_back(sums[owned:], sums[:owned])
    places = np.zeros((count, corners.shape[2]))
    places[nodes] = corners
    openness = sums[:owned, 0]
    if domain.grid:
        shape = domain.grid.shape
        at_end = np.isclose(places[:owned], 0) | np.isclose(places[:owned], shape.lengths)
        openness = openness * 2.0 ** (at_end & shape.periodic).sum(axis=1)
    free = sums[:owned, 1] == 0
    return places[:owned][free], np.round(np.minimum(openness[free], 1), 2)


def _angles(corners: Floats) -> Floats:
    """Each corner's share of a full angle, or of a full solid angle."""
    d = corners.shape[1] - 1
    rays = np.stack([np.roll(corners, -shift, axis=1) - corners for shift in range(1, d + 1)], 2)
    rays /= np.linalg.norm(rays, axis=3, keepdims=True)
    cosines = rays @ rays.swapaxes(2, 3)
    if d == 1:
        return np.full(corners.shape[:2], 0.5)
    if d == 2:
        return np.arccos(np.clip(cosines[..., 0, 1], -1, 1)) / (2 * np.pi)
    # Van Oosterom and Strackee's formula.
    return np.arctan2(volume_factors(rays), (cosines.sum(axis=(2, 3)) - 1) / 2) / (2 * np.pi)
