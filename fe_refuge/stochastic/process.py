"""The Markov process of whole individuals that are born, die and hop on a set of sites."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fe_refuge.model.kinetics import Kinetics
from fe_refuge.support.arrays import Floats, Ints
from fe_refuge.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Process:
    """Eq. (13): a site jumps from n to n + r at the rate W_r(n). Individuals hop, or are lost."""

    kinetics: Kinetics
    capacities: Floats
    """K_i, the individuals on each site at q = 1."""
    hops: sparse.sparray
    """The rate at which one individual hops from the row's site to the column's."""
    losses: Floats
    """The rate at which one individual is lost from each site."""

    def __post_init__(self) -> None:
        if not self.kinetics.model.jumps:
            raise InputError(
                "The model has only a Hamiltonian, so it has no master equation to solve or "
                "simulate. Give it as jumps or reactions, or use `solve`."
            )
        if not np.all((self.capacities > 0) & (self.capacities < 1e15)):
            raise InputError(
                "Individuals are counted one by one, so every site must hold between 0 and 1e15 "
                "of them. Check `capacity` and the sizes of the patches."
            )

    @property
    def sites(self) -> int:
        return len(self.capacities)

    @property
    def steps(self) -> Ints:
        """The jumps r, in the order of the columns of `jump_rates`."""
        return np.array(list(self.kinetics.model.jumps), dtype=np.int64)

    @cached_property
    def moves(self) -> sparse.csr_array:
        """`hops` without those that change nothing, as on a ring of one site."""
        hops = sparse.csr_array(self.hops, dtype=float)
        moves = sparse.csr_array(hops - sparse.diags_array(hops.diagonal()))
        moves.sum_duplicates()
        moves.eliminate_zeros()
        return moves

    @cached_property
    def departures(self) -> Floats:
        """The rate at which one individual leaves each site, by a hop or by loss."""
        return self.moves.sum(axis=1) + self.losses

    def only(self, sites: Ints) -> "Process":
        """The process on some `sites`, in ascending order, which no hop leaves."""
        if len(sites) == self.sites:
            return self
        hops = self.moves[sites][:, sites]
        return Process(self.kinetics.at(sites), self.capacities[sites], hops, self.losses[sites])

    def counts(self, density: Floats) -> Ints:
        """n_i = K_i q_i, to the nearest individual."""
        return np.rint(self.capacities * np.maximum(density, 0)).astype(np.int64)

    def jump_rates(self, sites: Ints, counts: Ints) -> Floats:
        """W_r(n) = K w_r(n/K), with a row for each pair of a site and a count.

        Negative rates, and jumps to below zero, give 0. Rates that are not finite stay so:
        they are a fault only where the population gets to.
        """
        capacities = self.capacities[sites]
        if self.kinetics.model.reactions:
            rates = self._mass_action(sites, counts)
        else:
            by_step = self.kinetics.at(sites).jump_rates(counts / capacities)
            rates = np.maximum(np.column_stack(list(by_step.values())), 0.0)
        return np.where(counts[:, None] + self.steps < 0, 0.0, capacities[:, None] * rates)

    def _mass_action(self, sites: Ints, counts: Ints) -> Floats:
        """w = c n(n − 1)...(n − m + 1) / K^m, summed over the reactions with each step."""
        model = self.kinetics.model
        rates = {step: np.zeros(len(sites)) for step in model.jumps}
        for reaction, coefficient in zip(model.reactions, self._coefficients, strict=True):
            rate = np.maximum(coefficient[sites], 0.0)
            for taken in range(reaction.reactants):
                rate *= np.maximum(counts - taken, 0) / self.capacities[sites]
            rates[reaction.products - reaction.reactants] += rate
        return np.column_stack(list(rates.values()))

    @cached_property
    def _coefficients(self) -> list[Floats]:
        """Each reaction's c on each site, evaluated as if it were the rate of a jump."""
        model = self.kinetics.model
        constants = {index: each.coefficient for index, each in enumerate(model.reactions)}
        kinetics = replace(self.kinetics, model=replace(model, jumps=constants))
        return list(kinetics.jump_rates(np.ones(self.sites)).values())


def not_finite(count: int, capacity: float) -> InputError:
    """The error for a rate that is undefined at a count which the population reaches."""
    return InputError(
        f"A rate of the model is not finite with {count} individuals on a site (q = "
        f"{count / capacity:.4g}), which chance can bring about. Write the rates so that they "
        "are defined at every density; one that turns negative counts as zero."
    )
