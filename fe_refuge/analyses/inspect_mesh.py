"""What was read: a refuge's size, parts, tags and cell quality."""

import math
from os import PathLike
from pathlib import Path

from fe_refuge.analyses._running import running
from fe_refuge.case.case import Case
from fe_refuge.case.refuge import Refuge
from fe_refuge.mesh.importing import Carried
from fe_refuge.mesh.layout import OutlinePart, Part, lay_out, plain_meshes
from fe_refuge.output.results import MeshSummary
from fe_refuge.solver.frames import joined
from fe_refuge.solver.habitats import local_values, ranges
from fe_refuge.solver.quality import count_holes, mesh_fields, quality_of
from fe_refuge.solver.setup import Setup
from fe_refuge.solver.warnings import outline_warnings
from fe_refuge.support.launch import world
from fe_refuge.support.parallel import Comm
from fe_refuge.support.time_limit import check_time

# Of an outline with more parts, the smallest are measured but not meshed.
_MOST_MESHED = 200
# Specks beside a main island would then take longer to mesh than the whole takes to solve.
_MOST_SPECKS, _SPECK = 10, 0.01
_CELLS_ACROSS = 50  # of a mesh that only shows a habitat


def inspect_mesh(
    subject: Case | Refuge | str | PathLike[str], comm: Comm | None = None
) -> MeshSummary:
    """The size, parts, tags and cell quality of a case's refuge, or of a mesh or outline file."""
    if not isinstance(subject, Case):
        refuge = subject if isinstance(subject, Refuge) else Refuge(file=Path(subject))
        return _inspect(refuge, world() if comm is None else comm)
    with running(subject, comm) as ranks:
        return _inspect(subject, ranks)


def _inspect(subject: Case | Refuge, comm: Comm) -> MeshSummary:
    """Of a case, the habitat is shown too."""
    if isinstance(subject, Case):
        # Of a lattice, the refuge that it is laid over.
        continuum = subject.changed({"refuge.spacing": None}) if subject.refuge.spacing else subject
        setup = Setup.of(continuum, comm, with_tags=True)
        layout, case = setup.layout, subject.as_json()
    else:
        setup, layout = None, lay_out(comm, subject, Carried({}, tags=True))
        case = {"refuge": {"file": str(subject.file)}}
    size = setup.case.mesh.size if setup and setup.case.mesh else None
    check_time(comm)
    domains = plain_meshes(_worth_meshing(layout.parts), size or _size_for_habitat(setup))
    check_time(comm)
    warnings = [*layout.warnings, *(outline_warnings(setup) if setup else ())]
    if len(layout.parts) > len(domains):
        warnings.append(f"Only the {len(domains)} largest parts are meshed and shown.")
    habitats = [local_values(setup.coefficients, domain) if setup else {} for domain in domains]
    tags = layout.tags
    return MeshSummary(
        dimension=layout.dimension,
        measure=layout.measure,
        parts=len(layout.parts),
        part_measures=tuple(part.measure for part in layout.parts),
        cells=tags.cells if tags.cells and not size else sum(each.cell_count for each in domains),
        boundaries=tags.boundaries,
        regions=tags.regions,
        data=tags.fields,
        quality=quality_of(comm, domains),
        holes=count_holes(layout, domains),
        habitat=ranges(setup, domains) if setup else {},
        warnings=tuple(warnings),
        case=case,
        comm=comm,
        make_fields=lambda: joined(
            [mesh_fields(layout, i, domain, habitats[i]) for i, domain in enumerate(domains)]
        ),
    )


def _worth_meshing(parts: tuple[Part, ...]) -> tuple[Part, ...]:
    if len(parts) <= _MOST_MESHED or not isinstance(parts[0], OutlinePart):
        return parts[:_MOST_MESHED]
    sizeable = sum(part.measure > _SPECK * parts[0].measure for part in parts)
    return parts[: min(sizeable + _MOST_SPECKS, _MOST_MESHED)]


def _size_for_habitat(setup: Setup | None) -> float | None:
    """An outline's plainest mesh is too coarse to show a habitat that has no borders to follow."""
    if setup is None or setup.layout.projection is None:
        return None
    sources = (setup.coefficients.sources[key] for key in setup.coefficients.varying)
    if all(getattr(each, "regions", None) for each in sources):
        return None
    return math.sqrt(setup.layout.measure) / _CELLS_ACROSS
