"""A case made ready to solve: its model, its parts, and their natural scales."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fe_refuge.case.case import Case
from fe_refuge.case.species import Habitat
from fe_refuge.discretisation.elements import Elements, discretise
from fe_refuge.discretisation.habitat import DIFFUSION, RATE, Coefficients, parameter_key
from fe_refuge.discretisation.networks import lay_out_sites
from fe_refuge.discretisation.sites import Sites, sites_of
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.mesh import simplex
from fe_refuge.mesh.domain import Domain
from fe_refuge.mesh.importing import Carried
from fe_refuge.mesh.layout import (
    Layout,
    NetworkPart,
    OutlinePart,
    Part,
    ShapePart,
    lay_out,
)
from fe_refuge.mesh.patches import CENTRE, Patches
from fe_refuge.model.choice import chosen_model, chosen_parameters
from fe_refuge.model.kinetics import Kinetics, Value
from fe_refuge.model.onsite import OnSite, analyse
from fe_refuge.refuge.edges import CLOSED
from fe_refuge.refuge.files import EXACT_COAST
from fe_refuge.support.arrays import Floats
from fe_refuge.support.parallel import Comm, smallest, together

_SAMPLED_SITES = 64


@dataclass(frozen=True)
class Level:
    """One mesh and degree."""

    elements: Elements | Sites
    hamiltonian: Hamiltonian

    @property
    def mesh(self) -> Elements:
        """The elements, where the refuge is known to be a continuum."""
        assert isinstance(self.elements, Elements)
        return self.elements


@dataclass(frozen=True, eq=False)
class Setup:
    case: Case
    comm: Comm
    layout: Layout
    coefficients: Coefficients

    @classmethod
    def of(cls, case: Case, comm: Comm, with_tags: bool = False) -> "Setup":
        with together(comm):
            model = chosen_model(case.model)
            parameters = chosen_parameters(case.model, model)
        sources = {parameter_key(name): value for name, value in parameters.items()}
        sources |= {RATE: case.model.rate, DIFFUSION: case.model.diffusion}
        habitats = {key: each for key, each in sources.items() if isinstance(each, Habitat)}
        if case.refuge.discrete:
            layout, own = lay_out_sites(comm, case.refuge, sources)
            sources = dict(own)
        else:
            layout = lay_out(comm, case.refuge, Carried(habitats, with_tags))
        coefficients = Coefficients.on(layout, model, sources, case.refuge.scale)
        layout = replace(layout, warnings=(*layout.warnings, *coefficients.warnings(layout)))
        return cls(case, comm, layout, coefficients)

    def problems(self) -> list["Problem"]:
        return [Problem(self, self._simplified(part)) for part in self.layout.parts]

    def _simplified(self, part: Part) -> Part:
        """Moving the whole coast this far would change the area by the tolerance."""
        if not isinstance(part, OutlinePart) or part.vertices <= EXACT_COAST:
            return part
        return replace(
            part, deviation=2 * self.case.solver.tolerance * part.measure / part.perimeter
        )

    @cached_property
    def uniform_onsite(self) -> OnSite | None:
        """The on-site dynamics, if they are the same everywhere."""
        if set(self.coefficients.varying) - {DIFFUSION}:
            return None
        return analyse(self.coefficients.uniform_kinetics())


@dataclass(frozen=True, eq=False)
class Problem:
    """One connected part, with all its lengths times `stretch`."""

    setup: Setup
    part: Part
    stretch: float = 1.0

    @property
    def case(self) -> Case:
        return self.setup.case

    @property
    def comm(self) -> Comm:
        return self.setup.comm

    @cached_property
    def _sketch(self) -> tuple[Domain | Patches, Floats]:
        if isinstance(self.part, NetworkPart):
            return self.part.patches, CENTRE
        d = self.part.dimension
        return self.part.sketch(), np.vstack([np.eye(d + 1), simplex.quadrature(d, 3)[0]])

    @cached_property
    def onsite(self) -> OnSite:
        uniform, coefficients = self.setup.uniform_onsite, self.setup.coefficients.pointwise
        return uniform or sampled(self.comm, coefficients.kinetics(*self._sketch))

    @cached_property
    def least_diffusion(self) -> float:
        coefficients = self.setup.coefficients
        if DIFFUSION not in coefficients.varying:
            return coefficients.constant(DIFFUSION) / self.stretch**2
        values = coefficients.pointwise.diffusion(*self._sketch)
        return smallest(self.comm, np.asarray(values)) / self.stretch**2

    @property
    def length(self) -> float:
        """The shortest diffusion length, √(D/rate), which is the width of boundary layers."""
        return math.sqrt(self.least_diffusion / self.onsite.rate)

    @cached_property
    def closed(self) -> bool:
        """Whether no individual ever leaves."""
        if isinstance(self.part, NetworkPart):
            network = self.part.patches.network
            return not (network.leaks.any() or network.losses.any())
        refuge = self.case.refuge
        conditions = (refuge.boundary, *refuge.boundaries.values())
        if all(each in ("reflecting", "periodic") for each in conditions):
            return True
        if self.part.absorbing:
            return False
        return smallest(self.comm, self.part.coarse(math.inf, math.inf).edges) == CLOSED

    @property
    def uniform(self) -> bool:
        """Whether a uniform density stays uniform."""
        return self.closed and self.setup.uniform_onsite is not None

    @property
    def simple(self) -> bool:
        """Whether the shape is convex and the same throughout, with two on-site states at most."""
        # On a lattice, a front less than a site wide can be pinned.
        block = isinstance(self.part, NetworkPart) and self.part.shape is not None
        mixed = block and self.length > self.spacing
        plain = (isinstance(self.part, ShapePart) or mixed) and not self.setup.coefficients.varying
        return plain and len(self.onsite.stable) + len(self.onsite.unstable) <= 3

    @property
    def discrete(self) -> bool:
        return isinstance(self.part, NetworkPart)

    @property
    def spacing(self) -> float:
        """The distance between the sites of a lattice."""
        return self.case.refuge.spacing or 1.0

    def level_of_sites(self, patches: Patches) -> Level:
        coefficients = self.setup.coefficients
        sites = sites_of(
            patches, max(self.part.dimension, 1), coefficients.diffusion, coefficients.kinetics
        )
        return Level(sites, Hamiltonian.of(sites, self.onsite))

    def diffusion(self, domain: Domain | Patches, points: Floats) -> Value:
        return self.setup.coefficients.diffusion(domain, points) / self.stretch**2

    def level(self, domain: Domain, degree: int) -> Level:
        coefficients = self.setup.coefficients
        elements = discretise(domain, degree, coefficients.diffusion, coefficients.kinetics)
        onsite = self.setup.uniform_onsite or sampled(self.comm, elements.kinetics, self.onsite)
        return Level(elements, Hamiltonian.of(elements, onsite).scaled(self.stretch))

    def thickened(self, level: Level, size: float) -> Hamiltonian:
        """The system, with its fronts widened in cells longer than `size`.

        A cell too coarse for a front would pin it. Multiplying D and dividing the rates by
        one factor widens a front and keeps its speed, as in thickened-flame models.
        """
        domain, coefficients = level.mesh.domain, self.setup.coefficients
        factors = np.maximum(domain.diameters() / size, 1)[:, None]
        if -smallest(self.comm, -factors) < 1.5:
            return level.hamiltonian

        def diffusion(domain: Domain, points: Floats) -> Floats:
            return coefficients.diffusion(domain, points) * np.repeat(factors, len(points), axis=1)

        def kinetics(domain: Domain, points: Floats) -> Kinetics:
            plain = coefficients.kinetics(domain, points)
            return replace(plain, rate=plain.rate / np.repeat(factors, len(points)))

        wide = discretise(domain, level.mesh.degree, diffusion, kinetics)
        return Hamiltonian.of(wide, level.hamiltonian.onsite).scaled(self.stretch)


def sampled(comm: Comm, kinetics: Kinetics, earlier: OnSite | None = None) -> OnSite:
    """The on-site dynamics at a few places, which include the extremes of every parameter."""
    varying = [np.asarray(value) for value in kinetics.values if np.ndim(value)]
    count = len(varying[0])
    chosen = np.arange(0, count, max(1, count * comm.size // _SAMPLED_SITES))
    extremes = [pick(value) for value in varying for pick in (np.argmin, np.argmax) if count]
    rows = np.vstack(comm.allgather(np.column_stack(varying)[[*chosen, *extremes]]))
    if earlier is not None:
        rows = np.vstack([rows, np.column_stack([v for v in earlier.sites.values if np.ndim(v)])])
    columns = iter(np.unique(rows, axis=0).T)
    return analyse(kinetics.map(lambda _: next(columns)))
