"""What was read: a refuge's size, parts, tags and cell quality."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fe_refuge.case.case import Case
from fe_refuge.case.refuge import Refuge
from fe_refuge.discretisation.nodes import Nodes
from fe_refuge.mesh.domain import TAG, Domain
from fe_refuge.mesh.importing import Carried
from fe_refuge.mesh.layout import Layout, OutlinePart, Part, lay_out, plain_meshes
from fe_refuge.refuge.edges import CLOSED
from fe_refuge.refuge.geometry import EDGES, volume_factors
from fe_refuge.result.answer import Answer
from fe_refuge.result.fields import Fields, joined
from fe_refuge.result.habitats import Range, local_values, ranges
from fe_refuge.solver import frames
from fe_refuge.solver.narrows import on_outline
from fe_refuge.solver.problem import Setup
from fe_refuge.support.arrays import Floats
from fe_refuge.support.parallel import Comm, largest, smallest, total

# Of an outline with more parts, the smallest are measured but not meshed.
_MOST_MESHED = 200
# Specks beside a main island would then take longer to mesh than the whole takes to solve.
_MOST_SPECKS, _SPECK = 10, 0.01
_CELLS_ACROSS = 50


@dataclass(frozen=True)
class Quality:
    """A cell's quality is its volume over that of the regular simplex with its mean square edge."""

    worst: float
    mean: float
    shortest_edge: float
    longest_edge: float


@dataclass(frozen=True, kw_only=True)
class Inventory(Answer):
    command = "mesh"

    dimension: int
    measure: float
    parts: int
    part_measures: tuple[float, ...]
    cells: int
    """As the file has them, before any are split into simplices."""
    boundaries: tuple[str | int, ...]
    regions: tuple[str | int, ...]
    data: tuple[str, ...]
    """The fields of a mesh file, which `{ field = ... }` can name."""
    quality: Quality
    holes: int | None = None
    """In a flat 2D refuge."""
    habitat: Mapping[str, Range] = field(default_factory=dict)
    """For each parameter, `rate` or `diffusion` that varies in space."""


def inspect(subject: Case | Refuge, comm: Comm) -> Inventory:
    """Of a case, the habitat is shown too."""
    setup: Setup | None
    if isinstance(subject, Case):
        # Of a lattice, the refuge that it is laid over.
        continuum = subject.changed({"refuge.spacing": None}) if subject.refuge.spacing else subject
        setup = Setup.of(continuum, comm, with_tags=True)
        layout = setup.layout
    else:
        setup, layout = None, lay_out(comm, subject, Carried({}, tags=True))
    resolution = setup.case.mesh if setup else None
    size = resolution.size if resolution else None
    domains = plain_meshes(_worth_meshing(layout.parts), size or _size_for_habitat(setup))
    warnings = [*layout.warnings, *(on_outline(setup) if setup else ())]
    if len(layout.parts) > len(domains):
        warnings.append(f"Only the {len(domains)} largest parts are meshed and shown.")
    habitats = [local_values(setup.coefficients, domain) if setup else {} for domain in domains]
    tags = layout.tags
    return Inventory(
        dimension=layout.dimension,
        measure=layout.measure,
        parts=len(layout.parts),
        part_measures=tuple(part.measure for part in layout.parts),
        cells=tags.cells if tags.cells and not size else sum(each.cell_count for each in domains),
        boundaries=tags.boundaries,
        regions=tags.regions,
        data=tags.fields,
        quality=_quality(comm, domains),
        holes=_holes(layout, domains),
        habitat=_ranges(setup, domains) if setup else {},
        warnings=tuple(warnings),
        case=subject.as_json()
        if isinstance(subject, Case)
        else {"refuge": {"file": str(subject.file)}},
        comm=comm,
        make_fields=lambda: joined(
            [_shown(layout, *each) for each in enumerate(zip(domains, habitats, strict=True))]
        ),
    )


def _worth_meshing(parts: tuple[Part, ...]) -> tuple[Part, ...]:
    if len(parts) <= _MOST_MESHED or not isinstance(parts[0], OutlinePart):
        return parts[:_MOST_MESHED]
    sizeable = sum(part.measure > _SPECK * parts[0].measure for part in parts)
    return parts[: min(sizeable + _MOST_SPECKS, _MOST_MESHED)]


def _ranges(setup: Setup, meshed: list[Domain]) -> dict[str, Range]:
    if not setup.coefficients.varying:
        return {}
    rest = (part.sketch() for part in setup.layout.parts[len(meshed) :])
    return ranges(setup.coefficients, [*meshed, *rest])


def _size_for_habitat(setup: Setup | None) -> float | None:
    """An outline's plainest mesh is too coarse to show a habitat that has no borders to follow."""
    if setup is None or setup.layout.projection is None:
        return None
    sources = (setup.coefficients.sources[key] for key in setup.coefficients.varying)
    if all(getattr(each, "regions", None) for each in sources):
        return None
    return math.sqrt(setup.layout.measure) / _CELLS_ACROSS


def _holes(layout: Layout, domains: list[Domain]) -> int | None:
    """By Euler's formula, a flat part with h holes has vertices − edges + cells = 1 − h."""
    if layout.holes is not None or layout.dimension != 2 or domains[0].skeleton.geometry.dim != 2:
        return layout.holes
    holes = 0
    for topology in (domain.skeleton.topology for domain in domains):
        topology.create_entities(1)
        vertices, edges, cells = (topology.index_map(d).size_global for d in range(3))
        holes += max(0, 1 - vertices + edges - cells)
    return holes


def _shapes(domain: Domain) -> tuple[Floats, Floats]:
    """The quality of each cell, and the lengths of its edges."""
    d = domain.dimension
    corners = domain.positions(np.eye(d + 1))
    first, second = np.transpose(EDGES[d])
    lengths = np.linalg.norm(corners[:, first] - corners[:, second], axis=2)
    regular = math.sqrt((d + 1) / 2**d) * np.square(lengths).mean(axis=1) ** (d / 2)
    return volume_factors(corners[:, 1:] - corners[:, :1]) / regular, lengths.ravel()


def _quality(comm: Comm, domains: list[Domain]) -> Quality:
    quality, lengths = map(np.concatenate, zip(*map(_shapes, domains), strict=True))
    mean = total(comm, quality.sum()) / total(comm, len(quality))
    return Quality(
        smallest(comm, quality), float(mean), smallest(comm, lengths), largest(comm, lengths)
    )


def _shown(layout: Layout, index: int, piece: tuple[Domain, Mapping[str, Floats]]) -> Fields:
    domain, habitat = piece
    nodes = Nodes.of(domain, 2 if domain.curved else 1)
    on_cells = {
        "part": np.full(len(domain.edges), float(index)),
        "quality": _shapes(domain)[0],
        **habitat,
    }
    on_facets = {"leaky edge": domain.edges < CLOSED}
    for key, values in domain.data.items():
        if key.startswith(TAG) and values.shape[2] > 1:
            on_facets[key.removeprefix(TAG)] = values[:, 0] > 0
        elif key.startswith(TAG):
            on_cells[key.removeprefix(TAG)] = values[..., 0].mean(axis=1)
    on_points = {name: nodes.on_facets(facets) for name, facets in on_facets.items()}
    return replace(
        frames.bare(layout, domain, nodes), steady=on_points, on_cells=on_cells, name="mesh"
    )
