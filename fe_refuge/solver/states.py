"""All the steady states of one part, refined to the tolerance."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fe_refuge.deterministic.landscape import BOTTOM
from fe_refuge.deterministic.nucleus import count_unstable, is_flat, refined_nucleus
from fe_refuge.deterministic.relaxation import polish
from fe_refuge.deterministic.stability import leading_modes
from fe_refuge.discretisation.nodes import extremes
from fe_refuge.discretisation.transfer import Transfer, transfer
from fe_refuge.mesh.domain import Domain
from fe_refuge.result.noiseless import SteadyState
from fe_refuge.solver.adaptivity import Estimate, NoPopulation, estimate
from fe_refuge.solver.critical import if_populated
from fe_refuge.solver.first_mesh import first_mesh, layered_mesh
from fe_refuge.solver.fixed_points import noiseless_points
from fe_refuge.solver.problem import Level, Problem
from fe_refuge.support.arrays import TINY, Floats
from fe_refuge.support.time_limit import Grade, note_estimate

MOST_MODES = 64
"""Unstable modes are counted up to this many, since each costs an eigenvector."""
# Empirical: the size of a free energy in units of rate ∫ q² dx, and the weight of a mode's error.
_ENERGY, _MODE_WEIGHT = 0.1, 0.1


@dataclass(frozen=True)
class State:
    kind: str
    density: Floats
    base: Floats | None = None
    place: str | None = None


type Found = Estimate[list[State]]


def states_of(problem: Problem) -> Found:
    """The solutions of Eq. (6). A part with no population has only the empty one."""

    def populated(mesh: Domain | None) -> Found:
        solve = partial(_on_level, problem, True)
        return estimate(problem, lambda: mesh or first_mesh(problem), solve)

    if isinstance(found := if_populated(problem, populated), Estimate):
        return found
    return estimate(problem, lambda: layered_mesh(problem), partial(_on_level, problem, False))


def _on_level(problem: Problem, populated: bool, level: Level, last: Found | None) -> Found:
    H = level.hamiltonian
    if not H.space.unknowns:
        raise NoPopulation
    if last is None:
        states = _listed(problem, populated, level)
    else:
        move = transfer(last.level.elements, level.elements)
        states = [_carried(level, state, move) for state in last.answer]
    rate, values, scales, fields = H.onsite.rate, [], [], []
    for state in states:
        modes = leading_modes(H, state.density, 1)
        own = state.density if state.base is None else state.density - state.base
        size = H.norm(own) or np.inf
        values += [H.population(state.density), H.free_energy(state.density), modes.rates[0]]
        scales += [H.population(np.abs(own)), _ENERGY * rate * H.norm(own) ** 2, rate]
        fields += [own / (size * np.sqrt(2 * _ENERGY * rate))]
        fields += [modes.shapes[:, 0] * np.sqrt(_MODE_WEIGHT / rate)]
    note_estimate(Grade.MESH, f"a population of {values[0]:.5g} in the highest state of one part")
    return Estimate(
        level, states, np.array(values), np.column_stack(fields), scales=np.array(scales) + TINY
    )


def _listed(problem: Problem, populated: bool, level: Level) -> list[State]:
    H, onsite = level.hamiltonian, level.hamiltonian.onsite
    empty = [State("empty", H.constant(0.0))] * onsite.has_empty
    if not populated:
        return empty
    landscape = noiseless_points(problem, level).landscape
    stable = [s for i, s in enumerate(landscape.states) if not (i == BOTTOM and landscape.runaway)]
    stable = sorted((s for s in stable if H.space.peak(s) > 0), key=lambda s: -H.population(s))
    saddles = sorted(landscape.saddles, key=lambda each: each.nucleus.energy)
    nuclei = [s for s in saddles if not (problem.uniform and is_flat(H, s.nucleus.density))]
    thresholds = [q for q in onsite.unstable if problem.uniform and (q or not onsite.has_empty)]
    return [
        *(State("established", each) for each in stable),
        *(State("nucleus", each.nucleus.density, each.nucleus.base, each.kind) for each in nuclei),
        *(State("uniform-threshold", H.constant(each)) for each in thresholds),
        *empty,
    ]


def _carried(level: Level, state: State, move: Transfer) -> State:
    density = move(state.density)
    if state.kind in ("empty", "uniform-threshold"):
        return replace(state, density=density)
    if state.base is None:
        return replace(state, density=polish(level.hamiltonian, density))
    base = polish(level.hamiltonian, move(state.base))
    return replace(state, density=refined_nucleus(level.hamiltonian, base, density), base=base)


def described(level: Level, state: State, part: int) -> SteadyState:
    """A state's size, its free energy, Eq. (8), and its stability."""
    H, density, count = level.hamiltonian, state.density, 2
    most = min(MOST_MODES, level.unknowns)
    while (modes := leading_modes(H, density, count)).rates[-1] > 0 and count < most:
        count = min(4 * count, MOST_MODES)
    unstable = count_unstable(modes) if state.kind == "nucleus" else int(np.sum(modes.rates > 0))
    sizes = H.population(density), *extremes(level.elements, density), H.free_energy(density)
    return SteadyState(state.kind, *sizes, unstable, float(modes.rates[0]), state.place, part)
