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
_MOST = 80  # landmarks, each of which costs a line search in F
_SAMPLE = 3000  # vertices that they are chosen from, which every rank must hold
_WIDENING = 1.3  # of their spacing, until they are few enough
_WALL, _CORNER = 0.8, 0.4  # a vertex that sees less of a full angle is one: a flat wall sees 0.5
_THIN = 1.5  # in radii of a nucleus, which are known only roughly


@dataclass(frozen=True)
class Landmark:
    """A place, of one of the `KINDS`: a reflecting wall halves the cost of a nucleus."""

    kind: str
    place: Floats
    """NaN along an axis that the nucleus spans."""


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
    elements: Elements, landmarks: tuple[Landmark, ...], radius: float, simple: bool, varies: bool
) -> SearchGeometry:
    """A place is a point, and distances are straight. A habitat that `varies` has no mirrors."""
    domain, places = elements.domain, elements.places()
    mirrors = of_shape(domain.grid.shape, mirrors=True) if domain.grid and not varies else ()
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
        # Sites lie half a spacing inside the shape. A little less breaks the ties.
        inset = 0.4 * network.sizes[0] ** (1 / shape.dimension)
        points = patches.points - patches.points.min(axis=0) + inset
        chosen = [(m.kind, np.abs(points - m.place).sum(axis=1).argmin()) for m in of_shape(shape)]
    else:  # the sites with the fewest links, and an even sample of all
        links = np.bincount(network.links.ravel(), minlength=count)
        order = np.argsort(links, kind="stable")
        sample = np.union1d(order[: _MOST // 4], order[:: 1 + count // _MOST])
        chosen = [(_kind(links.max() - links[site]), site) for site in sample]

    def distance(place: Floats) -> Floats:
        return shortest_path(graph, directed=False, indices=int(place[0]))[patches.share]

    landmarks = tuple(Landmark(kind, places[site]) for kind, site in chosen)
    simple, exhaustive = shape is not None, shape is None and count < _MOST
    return SearchGeometry(landmarks, places[patches.share], distance, radius, simple, exhaustive)


def _kind(walls: int) -> str:
    return KINDS[min(walls, 2)]


def distances(domain: Domain, places: Floats, origin: Floats) -> Floats:
    """As the crow flies, and across periodic edges."""
    offsets = np.nan_to_num(np.abs(places - origin))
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
        # Half way between two mirrors, a nucleus is two of those at a wall. In 3D that is costly.
        mirrored = d == 3 and low == high == "reflecting" and not mirrors
        options.append(walls if mirrored else [*walls, (length / 2, 0)])
    choices = [tuple(zip(*choice, strict=True)) for choice in product(*options)]
    choices.sort(key=lambda choice: -sum(choice[1]))
    landmarks = [Landmark(_kind(sum(walls)), np.array(place)) for place, walls in choices]
    # In a box, a nucleus in the open costs four to eight times one in a corner, and far more work.
    corners = [each for each in landmarks if each.kind == "corner"]
    return tuple(corners if d == 3 and corners and not mirrors else landmarks)


def spanning(shape: Shape, radius: float) -> tuple[Landmark, ...]:
    """In a box, the shortest edge and the smallest face, if a nucleus may be cheaper along them.

    A quarter cylinder costs less than an eighth of a ball if the edge is 4/3 of its `radius`.
    """
    if shape.dimension < 3 or shape.round:
        return ()
    closed = [all(end in ("reflecting", "periodic") for end in ends) for ends in shape.conditions]
    axes = [i for i in np.argsort(shape.lengths) if closed[i] and shape.lengths[i] < _THIN * radius]
    found, corner = [], of_shape(shape)[0]
    for count in range(1, min(len(axes), 2) + 1):
        place = np.where(np.isin(range(3), axes[:count]), np.nan, corner.place)
        found.append(Landmark(_kind(int(np.sum(place == 0))), place))
    return tuple(found)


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
            kinds = (_kind(int(row[-1] < _WALL) + int(row[-1] < _CORNER)) for row in chosen)
            return tuple(Landmark(k, row[:-1]) for k, row in zip(kinds, chosen, strict=True))
        radius *= _WIDENING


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
