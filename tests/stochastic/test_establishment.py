"""The chance that one individual founds a population, against branching processes."""

import csv

import numpy as np
import pytest
from cases import interval, model, solve
from processes import row
from scipy.integrate import solve_bvp

from fe_refuge.stochastic.master.survival import solve_survival

ONE = {"shape": "lattice", "sites": 1, "boundary": "reflecting"}


def chances(species, refuge):
    return solve(species, refuge).fields.steady["establishment"]


@pytest.mark.parametrize(
    ("species", "chance"),
    [
        (model("verhulst", B=3), 2 / 3),
        ("branching-annihilation", 1),
        # Twins: the chance z of dying out solves z = (1 + z³)/2.
        ({"jumps": {"+2": "q", "-1": "q + q^2"}}, (3 - 5**0.5) / 2),
    ],
)
def test_closed_forms_on_one_site(species, chance):
    assert chances(species, ONE) == pytest.approx([chance], abs=1e-8)


def test_a_network_of_unequal_patches_with_a_sink(tmp_path):
    (tmp_path / "l.csv").write_text("from,to,rate\na,b,0.3\na,c,0.1\nb,c,0.2\n")
    (tmp_path / "p.csv").write_text("name,size,loss,B\na,1,0.1,3\nb,0.5,0.6,0.8\nc,4,0,1.5\n")
    refuge = {"shape": "network", "links": tmp_path / "l.csv", "patches": tmp_path / "p.csv"}
    solve("verhulst", refuge).save(tmp_path / "out")
    hops = np.array([[0, 0.3, 0.1], [0.3, 0, 0.2], [0.1, 0.2, 0]]) / [[1], [0.5], [4]]
    births, deaths, dies = np.array([3, 0.8, 1.5]), np.array([1.1, 1.6, 1]), np.zeros(3)
    for _ in range(2000):  # by what happens first to the founder
        dies = (deaths + births * dies**2 + hops @ dies) / (deaths + births + hops.sum(axis=1))
    rows = csv.DictReader((tmp_path / "out" / "steady.csv").read_text().splitlines())
    assert [float(each["establishment"]) for each in rows] == pytest.approx(1 - dies, abs=1e-7)


def test_a_line_with_absorbing_ends():
    """u″ + (B − 1) u − B u² = 0, however the population is regulated."""
    x = np.linspace(0, 6, 50)
    truth = solve_bvp(
        lambda _, u: [u[1], 3 * u[0] ** 2 - 2 * u[0]],
        lambda low, high: [low[0], high[0]],
        x,
        [0.6 * np.sin(np.pi * x / 6), 0 * x],
        tol=1e-8,
    ).sol
    fields = solve(model("ricker", b=3), interval(6)).fields
    assert truth(3)[0] > 0.5
    assert fields.steady["establishment"] == pytest.approx(truth(fields.points[:, 0])[0], abs=3e-3)


def test_the_master_equation_agrees_as_the_capacity_grows():
    two = {"shape": "lattice", "sites": 2}
    chance = chances(model("sis", R0=4) | {"diffusion": 0.5}, two)[0]

    def gap(capacity):
        process = row("sis", capacity, 2, 0.5, absorbing=True, R0=4.0)
        fate = solve_survival(process, np.full(2, 0.625), np.array([1.0, 0]), 10, False)
        return chance - fate.survival[-1]

    small, large = gap(50), gap(100)
    assert 0 < large < 0.01
    assert small / large == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("species", ["allee", "transcritical"], ids=["a barrier", "no individuals"])
def test_where_there_is_no_such_chance(species):
    assert "establishment" not in solve(species, ONE).fields.steady
