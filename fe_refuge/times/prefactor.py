"""The prefactor of one step's rate, and what it tells of the terms that follow it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fe_refuge.discretisation.elements import Elements
from fe_refuge.hamiltonian.subspace import Subspace
from fe_refuge.instanton.ends import Ends, close
from fe_refuge.instanton.path import Curve
from fe_refuge.instanton.prefactor.fluctuations import Dense, Fluctuations, NoPrefactor, Spectrum
from fe_refuge.instanton.prefactor.images import log_images
from fe_refuge.instanton.prefactor.tails import Tail, tails_of
from fe_refuge.instanton.routes.route import Step
from fe_refuge.mesh import simplex
from fe_refuge.mesh.layout import NetworkPart, ShapePart
from fe_refuge.solver.problem import Level, Problem
from fe_refuge.support.arrays import Floats
from fe_refuge.times.continuum_limit import FINEST_SPACING

_FREE = 0.02  # an eigenvalue of I − CG below this belongs to a shift of the nucleus
# The mean over a cell of the Green's function that cubic elements lack, in units of length/D.
_BEYOND_CUBIC = 3 / 70


@dataclass(frozen=True)
class Prefactor:
    """The rate of a step is A K^`power` exp(−K S)."""

    logarithm: float
    """ln A."""
    power: float
    error: float
    """Of `logarithm`, from the time steps and from paths that were not counted."""
    determinant: float
    """The fluctuations' share of ln A, in units of the path's own rates."""
    crowding: float
    """∫ Σ h₁ dt, the share of ln A that rates given as jumps add."""
    stiffnesses: Floats
    """The eigenvalues of I − CG, without those of free shifts."""
    rates: tuple[float, float]
    """The slowest rates at the two ends of the path."""
    tails: tuple[Tail, ...]
    site_shifts: Floats
    """How far each site's own noise may move ln A. The continuum has no entries."""
    site_actions: Floats
    """Each site's ∫ |P dQ|, times its size."""
    overshoot: float
    """K times the share of the last steps that are jumps to below zero, which cannot happen."""

    def at(self, capacity: float) -> float:
        """ln of the rate, less −K S."""
        return self.logarithm + self.power * math.log(capacity)


def _gathered(level: Level, local: Floats) -> Floats:
    return np.concatenate(level.hamiltonian.space.comm.allgather(local))


def _identity(level: Level) -> Floats:
    space = level.hamiltonian.space
    identity = np.zeros((space.size, space.unknowns))
    identity[np.arange(space.size), space.numbering.numbers[: space.size]] = 1
    return identity


def dense_space(problem: Problem, level: Level) -> Dense:
    """The whole of a level, on every rank."""
    H, space = level.hamiltonian, level.hamiltonian.space
    identity = _identity(level)
    remainder: Floats = np.zeros(len(space.weights))
    if isinstance(level.elements, Elements):
        domain, points = level.elements.domain, simplex.reaction_rule(1, 3)[0]
        lengths = np.repeat(domain.diameters()[:, None], len(points), axis=1)
        remainder = np.ravel(_BEYOND_CUBIC * lengths / problem.diffusion(domain, points))
    values, weights, stiffness, remainder = (
        _gathered(level, each)
        for each in (space.values(identity), space.weights, space.stiffness(identity), remainder)
    )
    kinetics = H.kinetics.map(lambda each: _gathered(level, each))
    return Dense.of(values, weights, stiffness, kinetics, remainder, H.onsite.rate)


def prefactor_of(problem: Problem, level: Level, dense: Dense, step: Step, twins: int) -> Prefactor:
    """Of one of `twins` steps that are alike. Raises NoPrefactor where there is none."""
    assert step.instanton is not None and step.goal is not None
    path = step.instanton.path
    subspace = Subspace.spanning(level.hamiltonian, path.basis)
    curve = path.curve.rotated(subspace.coefficients(path.basis))
    ends, basis = close(subspace, step.goal, curve), _gathered(level, subspace.values)
    spectrum = Fluctuations(dense, basis, curve, ends).spectrum()
    free = np.zeros(2, dtype=bool)
    if problem.simple and step.kind in ("bulk", "wall"):
        free = (np.abs(spectrum.softest) < _FREE) & (np.arange(2) < problem.part.dimension)
    if problem.part.dimension == 3 and free.any():
        raise NoPrefactor("the shifts of a nucleus are counted in 1D and 2D only")
    if (spectrum.softest[~free] <= 0).any():
        raise NoPrefactor("the path is about to break its symmetry")
    bound = spectrum.log_factor + np.log(np.abs(spectrum.softest[free])).sum() / 2
    if problem.discrete and not free.any():
        places = max(_log_images(level, dense, basis, curve, spectrum.time) - math.log(twins), 0)
    else:
        places = _log_places(problem, step, subspace, curve, spectrum, int(free.sum()))
    # Of the fronts that may run through a refuge either way, only one is followed.
    fronts = ends.barrier is None and ends.several and len(basis) > 1 and places < math.log(1.5)
    shifts, actions = (
        _site_shares(level, dense, basis, curve) if problem.discrete else np.zeros((2, 0))
    )
    crowding = _crowding(problem, dense, basis, curve)
    found = Prefactor(
        logarithm=float(bound + places + crowding),
        power=(int(free.sum()) + (ends.barrier is None)) / 2,
        error=spectrum.error + math.log(2) * fronts,
        determinant=float(bound - _log_attempt_rate(step, ends)),
        crowding=crowding,
        stiffnesses=np.append(spectrum.softest[~free], spectrum.others),
        rates=ends.rates,
        tails=tails_of(curve, ends),
        site_shifts=shifts,
        site_actions=actions,
        overshoot=_overshoot(problem, dense, basis, curve, ends),
    )
    return problem.comm.bcast(found)


def _log_attempt_rate(step: Step, ends: Ends) -> float:
    """ln A for one variable: Kramers' √(λλ′)/2π over a barrier, and √(λλ′S/π) without one."""
    factor = math.sqrt(step.action / math.pi) if ends.barrier is None else 1 / (2 * math.pi)
    return math.log(factor * math.sqrt(math.prod(ends.rates)))


def _log_places(
    problem: Problem, step: Step, subspace: Subspace, curve: Curve, spectrum: Spectrum, shifts: int
) -> float:
    """A mirror image or a shift of the nucleus costs nothing, so every place adds its share."""
    copies = math.log(_copies(problem, step))
    if not shifts:
        return copies
    q, p = (each[0] for each in curve.at(np.array([spectrum.time])))
    gradients = _gradient_product(problem, subspace, q, p) / (shifts if step.kind == "bulk" else 2)
    log_length = math.log(problem.part.measure) / problem.part.dimension
    return copies + shifts * (math.log(abs(gradients) / (2 * math.pi)) / 2 + log_length)


def _laplacian(level: Level) -> Floats:
    """The whole matrix K of a lattice or a network, on every rank."""
    return _gathered(level, level.hamiltonian.space.stiffness(_identity(level)))


def _log_images(level: Level, dense: Dense, basis: Floats, curve: Curve, time: float) -> float:
    traits = (np.broadcast_to(each, len(basis)) for each in (dense.weights, *dense.kinetics.values))
    start, (q, p) = curve.q[0, 0], (each[0] for each in curve.at(np.array([time])))
    laplacian = sparse.csr_array(_laplacian(level))
    return log_images(laplacian, traits, basis @ start, (basis @ (q - start), basis @ p))


def _site_shares(level: Level, dense: Dense, basis: Floats, curve: Curve) -> Floats:
    """∫ |h_QQ h_PP| dt / 4Λ, where Λ is the rate at which a site relaxes alone, and its action."""
    q, p = (basis @ each.T for each in curve.rows)
    velocity = basis @ curve.grid.derivative(curve.q).reshape(-1, basis.shape[1]).T
    bend, slope, noise = (
        np.broadcast_to(each, q.shape) for each in dense.kinetics("QQ QP PP", q, p)
    )
    relaxing = np.abs(slope - (_laplacian(level).diagonal() / dense.weights)[:, None]).max(axis=1)
    spans = curve.grid.weights.ravel()
    return np.array(
        [
            np.abs(bend * noise) @ spans / (4 * relaxing),
            dense.weights * (np.abs(p * velocity) @ spans),
        ]
    )


def _crowding(problem: Problem, dense: Dense, basis: Floats, curve: Curve) -> float:
    """A line has no sites. It gets those of the finest spacing, to show how much they matter."""
    if not dense.kinetics.model.counts_itself:
        return 0.0
    sites = 1.0 if problem.discrete else dense.weights[:, None] / (FINEST_SPACING * problem.length)
    q, p = curve.rows
    terms = (sites * dense.kinetics.crowding_correction(basis @ q.T, basis @ p.T)).sum(axis=0)
    if not abs(terms[-1]) < 1e-2 * problem.onsite.rate:
        raise NoPrefactor("the rates are singular where the last individuals die")
    return float(curve.grid.weights.ravel() @ terms)


def _overshoot(problem: Problem, dense: Dense, basis: Floats, curve: Curve, ends: Ends) -> float:
    """Σ (|r| − 1) (w_r/q²) e^(rp)/λ over r < −1, on the sites where the last individuals die.

    Rates given as jumps do not vanish on a site with fewer than |r| individuals, as reactions do.
    """
    if not (dense.kinetics.model.counts_itself and problem.discrete and ends.barrier is None):
        return 0.0
    last, factor = np.abs(basis @ curve.q[-1, -1]), np.maximum(1 + basis @ ends.momentum, 1e-6)
    few = np.full(len(basis), 1e-3 * problem.onsite.span)
    jumps = {r: rate for r, rate in dense.kinetics.jump_rates(few).items() if r < -1}
    shares = sum(((-r - 1) * rate / few**2 * factor**r for r, rate in jumps.items()), 0 * few)
    return float(last @ shares / (last @ dense.weights) / ends.rates[1])


def _gradient_product(problem: Problem, subspace: Subspace, q: Floats, p: Floats) -> float:
    """∫ ∇Q·∇P dx. On a lattice, the second term turns differences into derivatives."""
    space, diffusion = subspace.hamiltonian.space, problem.least_diffusion
    product = p @ subspace.stiffness @ q / diffusion
    if not problem.discrete:
        return float(product)
    bends = (space.stiffness(subspace.basis @ each) / diffusion for each in (q, p))
    return float(product + space.inner(*bends) * problem.spacing ** (2 - space.dimension) / 12)


def _copies(problem: Problem, step: Step) -> int:
    """How many mirror images a nucleus has, of which a simple shape has tried only one."""
    shape = problem.part.shape if isinstance(problem.part, ShapePart | NetworkPart) else None
    if not problem.simple or shape is None or step.kind not in ("wall", "corner"):
        return 1
    alike = [low == high and low not in ("absorbing", "periodic") for low, high in shape.conditions]
    return 2 ** (sum(alike) if step.kind == "corner" else any(alike))
