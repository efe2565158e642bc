"""Orders of convergence, bounded on both sides."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from cases import case, disc, interval, solve

from fe_refuge.hamiltonian.subspace import Subspace
from fe_refuge.instanton.ends import ToFixedPoint
from fe_refuge.instanton.newton.ansatz import first_guess
from fe_refuge.instanton.newton.stationary import find_stationary
from fe_refuge.instanton.newton.window import widened
from fe_refuge.instanton.sweeps import iteration as sweeps
from fe_refuge.instanton.timegrid import TimeGrid
from fe_refuge.solver.problem import problems_of
from fe_refuge.solver.setup import Setup

ONE_SITE = 2 * (1 - math.log(2))


def order(steps, values, exact):
    return np.polyfit(np.log(steps), np.log(np.abs(np.subtract(values, exact))), 1)[0]


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("refuge", "sizes", "exact"),
    [
        (interval(2 * math.pi), math.pi / np.array([4, 8, 16]), 1.29291556),
        (disc(5), 5 / np.array([14, 20, 30]), 14.183919),
    ],
)
def test_the_action_converges_at_twice_the_degree(refuge, sizes, exact, degree):
    tables = [
        {"mesh": {"size": size, "degree": degree}, "solver": {"tolerance": 1e-5}} for size in sizes
    ]
    actions = [solve("transcritical", refuge, **each).action for each in tables]
    assert order(sizes, actions, exact) == pytest.approx(2 * degree, abs=0.3)


@pytest.fixture(scope="module")
def one_site():
    closed = case(
        "branching-annihilation", interval(1, "reflecting"), mesh={"size": 1, "degree": 1}
    )
    H = problems_of(Setup.of(closed, MPI.COMM_SELF))[0].fixed_level.hamiltonian
    return H, ToFixedPoint(H.constant(1.0), H.constant(0.0), H.constant(-1.0))


@pytest.mark.parametrize(
    ("nodes", "steps"), [(2, (0.5, 0.25, 0.125)), (3, (1, 0.5, 0.25)), (4, (1.5, 1, 0.6))]
)
def test_galerkin_steps_converge_at_twice_the_nodes_less_one(one_site, nodes, steps):
    H, goal = one_site
    subspace = Subspace.spanning(H, *goal.fields)
    ends = goal.ends(subspace)
    guess = widened(first_guess(subspace, ends), ends, np.array([1e4, 1e4]))
    grids = [TimeGrid(np.arange(*guess.grid.edges[[0, -1]], step), nodes) for step in steps]
    actions = [
        find_stationary(subspace, ends, guess.on(grid), 1e-13, 0.0, 30).action for grid in grids
    ]
    assert order(steps, actions, ONE_SITE) == pytest.approx(2 * nodes - 1, abs=0.5)


def test_sweeps_of_second_order_give_an_action_of_fourth(one_site):
    sweeper, steps, actions = sweeps.Sweeper(*one_site, accuracy=1e-9), (0.2, 0.1, 0.05), []
    ends = one_site[1].ends(sweeper.subspace)
    for step in steps:
        times = np.arange(-14, 14, step)
        p = np.outer(1 + np.tanh(times / 2), ends.momentum) / 2
        actions.append(sweeps._iterate(sweeper, times, p, -1.0, steps[-1] ** 4 * step**2)[1])
    assert order(steps, actions, ONE_SITE) == pytest.approx(4, abs=0.5)
