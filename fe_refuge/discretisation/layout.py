"""A refuge as separate parts, each of which can be meshed as finely as a solve needs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fe_refuge.case.refuge import SIDES, Refuge
from fe_refuge.case.table import KeyedError
from fe_refuge.discretisation import importing, simplex
from fe_refuge.discretisation.domain import PART, Domain, spread
from fe_refuge.discretisation.importing import Carried
from fe_refuge.discretisation.sites import Patches
from fe_refuge.discretisation.sizing import check_fits, refine_to
from fe_refuge.refuge import files
from fe_refuge.refuge.maps.formats import is_outline
from fe_refuge.refuge.shapes import Shape, shape_of
from fe_refuge.refuge.tags import attached_values
from fe_refuge.refuge.triangulation import Triangulation
from fe_refuge.support.parallel import Comm, largest, on_root, total


@dataclass(frozen=True)
class Part(ABC):
    """A connected piece of a refuge."""

    comm: Comm
    dimension: int
    measure: float
    absorbing: bool
    """Whether it is flat, and absorbing all round."""
    number: int = field(default=0, kw_only=True)
    """Tells it from the other parts, in the same way on any ranks."""

    @abstractmethod
    def sketch(self) -> Domain:
        """Cheap cells that cover the part, to look at its habitat."""

    @abstractmethod
    def coarse(self, first: float, size: float) -> Domain:
        """A start for refinement: cells of about `first` at leaky edges, and `size` at most."""

    @abstractmethod
    def fixed(self, size: float | None, degree: int) -> Domain:
        """The mesh that the table [mesh] asks for."""

    def _check_size(self, size: float, degree: int) -> None:
        cubes = math.log(self.measure) - self.dimension * math.log(size)
        cells = math.factorial(self.dimension) * math.exp(min(cubes, 600))
        check_fits(self.comm, cells, self.dimension, degree)


@dataclass(frozen=True)
class ShapePart(Part):
    shape: Shape

    def sketch(self) -> Domain:
        size = max(self.shape.lengths) / (256, 24, 8)[self.dimension - 1]
        return importing.from_grid(self.comm, self.shape.regular_grid(size))

    def coarse(self, first: float, size: float) -> Domain:
        return importing.from_grid(self.comm, self.shape.graded_grid(first, size))

    def fixed(self, size: float | None, degree: int) -> Domain:
        size = size or max(self.shape.lengths) / (200, 40, 16)[self.dimension - 1]
        cubes = math.prod(map(float, self.shape.regular_counts(size)))
        check_fits(self.comm, math.factorial(self.dimension) * cubes, self.dimension, degree)
        return importing.from_grid(self.comm, self.shape.regular_grid(size))


@dataclass(frozen=True)
class MeshPart(Part):
    domain: Callable[[], Domain]

    def sketch(self) -> Domain:
        return self.domain()

    def coarse(self, first: float, size: float) -> Domain:
        return refine_to(self.domain(), 1.5 * size, at_leaks=4 * first)

    def fixed(self, size: float | None, degree: int) -> Domain:
        check_fits(self.comm, self.domain().cell_count, self.dimension, degree)
        if size is None:
            return self.domain()
        self._check_size(size, degree)
        return refine_to(self.domain(), 1.5 * size)


@dataclass(frozen=True)
class OutlinePart(Part):
    polygon: Any
    """In kilometres, and on rank 0 only."""
    refuge: Refuge
    carried: Carried
    perimeter: float
    vertices: int
    deviation: float = 0.0
    """How far the meshed coast may stray."""

    def sketch(self) -> Domain:
        def make() -> Triangulation:
            return files.outline_sketch(self.polygon, self.refuge.scale)

        return importing.from_triangulation(
            self.comm, make, Refuge(file=self.refuge.file), Carried({})
        )

    def coarse(self, first: float, size: float) -> Domain:
        domain = self._meshed(min(size, math.sqrt(self.measure) / 5))
        return refine_to(domain, math.inf, at_leaks=4 * first)

    def fixed(self, size: float | None, degree: int) -> Domain:
        size = size or math.sqrt(self.measure) / 40
        self._check_size(size, degree)
        return self._meshed(size)

    def _meshed(self, size: float) -> Domain:
        def make() -> Triangulation:
            return files.outline_mesh(self.polygon, size, self.deviation, self.refuge.scale)

        return importing.from_triangulation(self.comm, make, self.refuge, self.carried)


@dataclass(frozen=True)
class NetworkPart(Part):
    """Its `dimension` is that of its lattice, or 0 for patches with no order in space."""

    patches: Patches
    shape: Shape | None = None
    """Of a plain block of sites."""

    def sketch(self) -> Domain:
        raise KeyedError("this needs a mesh, and a lattice or a network has none.", "refuge")

    def coarse(self, first: float, size: float) -> Domain:
        return self.sketch()

    def fixed(self, size: float | None, degree: int) -> Domain:
        return self.sketch()


@dataclass(frozen=True)
class Tags:
    """What a case may refer to by name."""

    boundaries: tuple[str | int, ...] = ()
    regions: tuple[str | int, ...] = ()
    fields: tuple[str, ...] = ()
    cells: int | None = None
    """The number of cells in a mesh file."""

    @classmethod
    def of(cls, mesh: Triangulation) -> "Tags":
        boundaries, regions = (
            tuple(group.label for group in groups if group.label is not None)
            for groups in (mesh.boundaries, mesh.regions)
        )
        return cls(boundaries, regions, tuple(mesh.fields), mesh.source_cells or len(mesh.cells))


@dataclass(frozen=True)
class Layout:
    parts: tuple[Part, ...]
    """Largest first."""
    tags: Tags = Tags()
    warnings: tuple[str, ...] = ()
    projection: Any = None
    """From an outline's own coordinates to kilometres."""
    dropped: tuple[float, ...] = ()
    """The constant coordinates that the cells leave out, such as z for a flat mesh."""
    patches: Patches | None = None
    """All the sites of a lattice or a network."""
    outline: tuple[Part, ...] = ()
    """The parts of the refuge that a lattice was laid over."""

    @property
    def dimension(self) -> int:
        return self.parts[0].dimension

    @property
    def measure(self) -> float:
        return math.fsum(part.measure for part in self.parts)


def lay_out(comm: Comm, refuge: Refuge, carried: Carried) -> Layout:
    """Read the refuge, and find its parts."""
    if refuge.mesh is not None:
        return Layout(_split(importing.from_dolfinx(comm, refuge, carried), refuge))
    if refuge.file is not None and not is_outline(refuge.file):
        return _of_mesh_file(comm, refuge, refuge.file, carried)
    attached_values(
        carried.habitats, 0, (), {}
    )  # refuses regions and fields, which only meshes have
    if refuge.file is not None:
        return _of_outline(comm, refuge, refuge.file, carried)
    shape = shape_of(refuge)
    absorbing = _absorbs_all_round(refuge)
    sides = () if shape.round else tuple(side for pair in SIDES[: shape.dimension] for side in pair)
    return Layout((ShapePart(comm, shape.dimension, shape.measure, absorbing, shape),), Tags(sides))


def _absorbs_all_round(refuge: Refuge) -> bool:
    return all(each == "absorbing" for each in (refuge.boundary, *refuge.boundaries.values()))


def _of_mesh_file(comm: Comm, refuge: Refuge, path: Path, carried: Carried) -> Layout:
    read = cache(lambda: files.read_mesh_file(refuge, path))
    domain = importing.from_triangulation(comm, read, refuge, carried)
    warnings, dropped = on_root(comm, lambda: (read().warnings, tuple(read().dropped)))
    tags = on_root(comm, lambda: Tags.of(read()))
    return Layout(_split(domain, refuge), tags, warnings, dropped=dropped)


def _of_outline(comm: Comm, refuge: Refuge, path: Path, carried: Carried) -> Layout:
    read = cache(lambda: files.read_outline_file(refuge, path))

    def facts() -> list[tuple[float, float, int]]:
        rings = ([each.exterior, *each.interiors] for each in read().polygons)
        counts = (sum(len(ring.coords) for ring in each) for each in rings)
        return [(p.area, p.length, n) for p, n in zip(read().polygons, counts, strict=True)]

    absorbing = _absorbs_all_round(refuge)
    parts = []
    for index, (area, length, vertices) in enumerate(on_root(comm, facts)):
        polygon = read().polygons[index] if comm.rank == 0 else None
        measure, perimeter = area * refuge.scale**2, length * refuge.scale
        parts.append(
            OutlinePart(
                comm,
                2,
                measure,
                absorbing,
                polygon,
                refuge,
                carried,
                perimeter,
                vertices,
                number=index,
            )
        )
    holes = on_root(comm, lambda: any(each.interiors for each in read().polygons))
    tags = Tags(("shore", "holes")[: 1 + holes])
    return Layout(tuple(parts), tags, *on_root(comm, lambda: (read().warnings, read().projection)))


def _split(domain: Domain, refuge: Refuge) -> tuple[Part, ...]:
    comm, d = domain.comm, domain.dimension
    labels = domain.data[PART][:, 0, 0].astype(int)
    count = int(largest(comm, labels.astype(float))) + 1
    volumes = domain.weights(2, *simplex.quadrature(d, 4 if domain.curved else 1)).sum(axis=1)
    measures = total(comm, np.bincount(labels, volumes, count))
    flat = domain.skeleton.geometry.dim == d and _absorbs_all_round(refuge)
    whole = replace(domain, data={k: v for k, v in domain.data.items() if k != PART})

    def piece(label: int) -> Callable[[], Domain]:
        return cache(lambda: whole if count == 1 else _only(whole, labels == label))

    order = np.argsort(-measures, kind="stable").tolist()
    return tuple(MeshPart(comm, d, float(measures[i]), flat, piece(i), number=i) for i in order)


def _only(domain: Domain, kept: np.ndarray) -> Domain:
    cells, points = domain.numbered()
    data = {name: values[kept] for name, values in domain.data.items()}
    return spread(domain.comm, cells[kept], points, domain.edges[kept], data)
