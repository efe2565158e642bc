"""Lattices, networks and prefactors, against closed forms and the master equation."""

import csv
import math
import re

import numpy as np
import pytest
from cases import assert_meets, box, case, command, disc, interval, model, solve

import fe_refuge
from fe_refuge.instanton.routes.chain import passage

BA, SN = "branching-annihilation", "saddle-node"
PINNED = model("allee", gamma=0.7) | {"diffusion": 0.04}
SCHLOEGL = {"jumps": {"+1": "0.8 + 3.1*q^2", "-1": "2.9*q + q^3"}, "diffusion": 2}


def lattice(sites, boundary="absorbing"):
    return {"shape": "lattice", "sites": sites, "boundary": boundary}


ONE = lattice(1, "reflecting")


@pytest.fixture
def three(tmp_path):
    (tmp_path / "l.csv").write_text("from,to,rate\n=a,b,0.3\n=a,c,0.1\nb,c,0.2\n")
    (tmp_path / "p.csv").write_text("name,size,loss\n=a,1,0.1\nb,0.5,0.6\nc,0.8,0\n")
    return {"shape": "network", "links": tmp_path / "l.csv", "patches": tmp_path / "p.csv"}


@pytest.mark.parametrize(
    ("species", "refuge", "tables", "action"),
    [
        ({"name": BA, "diffusion": 0.3}, lattice(2), {}, 0.55992884),
        (model("sis", R0=2) | {"diffusion": 2}, lattice(10), {}, 1.0280331),
        ("allee", ONE, {}, 0.0931003),
        (PINNED, lattice(2, "reflecting"), {}, 0.2041336),
        (SCHLOEGL, lattice(40, "periodic"), {"transition": {"from": 1.6, "to": 0.5}}, 0.14984955),
        ("transcritical", lattice([3, 4], "periodic"), {}, 6),
    ],
)
def test_actions_on_lattices(species, refuge, tables, action):
    assert_meets(solve(species, refuge, **tables), action, known_to=1e-5)


def test_a_network_is_solved_and_saved_as_csv(three, tmp_path):
    result = solve(BA, three)
    assert_meets(result, 0.97452517)
    result.save(tmp_path / "out")
    rows = list(csv.DictReader((tmp_path / "out" / "steady.csv").read_text().splitlines()))
    assert [row["site"] for row in rows] == ["'=a", "b", "c"]
    assert np.dot([float(row["density"]) for row in rows], [1, 0.5, 0.8]) == pytest.approx(
        result.population
    )
    assert fe_refuge.load_result(tmp_path / "out").fields.names == ("=a", "b", "c")


def test_patches_set_their_own_parameters_and_die_apart(tmp_path):
    (tmp_path / "l.csv").write_text("from,to,rate\na,b,0\n")
    (tmp_path / "p.csv").write_text("name,R0\na,\nb,3\n")
    result = solve(
        "sis", {"shape": "network", "links": tmp_path / "l.csv", "patches": tmp_path / "p.csv"}
    )
    assert [part.action for part in result.parts] == pytest.approx(
        [math.log(r) - 1 + 1 / r for r in (3, 2)], rel=1e-5
    )


def test_the_chain_rule_of_freidlin_and_wentzell():
    for first, back, second in np.random.default_rng(0).uniform(0, 1, (20, 3)):
        links = [(0, 2, first), (2, 0, back), (2, 1, second)]
        assert passage(links, 0, 1) == pytest.approx(max(first, second, first - back + second))
        exact = math.exp(first) + math.exp(second) + math.exp(first - back + second)
        assert passage(links, 0, 1, np.logaddexp) == pytest.approx(math.log(exact))


def test_a_lattice_tends_to_the_continuum_with_a_robin_edge():
    def misfit(sites):
        spacing = 6 / (sites - 1)
        tight = {"tolerance": 1e-8}
        action = (
            spacing
            * solve({"name": BA, "diffusion": spacing**-2}, lattice(sites), solver=tight).action
        )
        return action / solve(BA, interval(6, {"robin": spacing}), solver=tight).action - 1

    assert abs(misfit(41)) < 0.01
    assert misfit(81) / misfit(161) == pytest.approx(4, rel=0.3)


@pytest.mark.parametrize(("refuge", "action"), [(disc(5), 16.44229), (box(8, 6), 4.6586607)])
def test_a_refuge_laid_on_a_fine_lattice_is_the_continuum(refuge, action):
    assert solve(BA, refuge | {"spacing": 0.2}).action == pytest.approx(action, rel=5e-3)


@pytest.mark.parametrize(
    ("species", "refuge", "log_time"),
    [
        ({"name": "transcritical", "capacity": 60}, ONE, math.log(2 * math.pi / 60) / 2 + 30),
        ({"name": SN, "capacity": 30}, ONE, math.log(2 * math.pi) + 20),
        (model("sis", R0=2) | {"capacity": 100}, ONE, 18.62422),
        ({"name": BA, "capacity": 45, "diffusion": 0.3}, lattice(2), 24.237),
        (
            {"name": "transcritical", "capacity": 6000},
            interval(0.01, "periodic"),
            math.log(2 * math.pi / 60) / 2 + 30,
        ),
        (
            {"name": SN, "capacity": 5},
            interval(30, "periodic"),
            24 - math.log(30 * 1.3469 * math.sqrt(5)),
        ),
    ],
)
def test_prefactors_match_closed_forms(species, refuge, log_time):
    assert solve(species, refuge).log_mean_time == pytest.approx(log_time, abs=0.01)


@pytest.mark.parametrize(
    ("species", "refuge", "capacity"),
    [
        ({"name": BA, "diffusion": 0.3}, lattice(2), 20),
        ({"name": "allee"}, ONE, 150),
    ],
    ids=["scenario I", "scenario II"],
)
def test_the_gap_to_the_master_equation_falls_as_one_over_k(species, refuge, capacity):
    cases = [case(species | {"capacity": each}, refuge) for each in (capacity, 2 * capacity)]
    gaps = [
        fe_refuge.solve(each).log_mean_time - fe_refuge.exact(each).log_mean_time for each in cases
    ]
    assert gaps[0] / gaps[1] == pytest.approx(2, rel=0.3)


def test_the_continuums_prefactor_is_the_lattices_limit():
    line = solve({"name": BA, "capacity": 10}, interval(6), solver={"tolerance": 1e-6})
    sites = solve({"name": BA, "capacity": 10 * 0.1, "diffusion": 100}, lattice(59))
    assert sites.log_mean_time - sites.exponent == pytest.approx(
        line.log_mean_time - line.exponent, abs=0.01
    )


def test_simulation_agrees_with_the_master_equation(three):
    small = case({"name": BA, "capacity": 5}, three)
    runs = fe_refuge.simulate(small, runs=2000, seed=1)
    assert runs.censored == 0
    # The runs start from the established state, a relaxation time before the exact decay sets in.
    assert runs.mean_time == pytest.approx(
        math.exp(fe_refuge.exact(small).log_mean_time), abs=3 * runs.standard_error + 2
    )


def test_simulation_says_beforehand_that_a_time_is_out_of_reach(tmp_path):
    (tmp_path / "c.toml").write_text(
        '[model]\nname = "sis"\ncapacity = 900\n[refuge]\nshape = "lattice"\nsites = 9\n'
    )
    done = command("simulate", tmp_path / "c.toml", "--runs", 3, "--budget", 1e4, ranks=2)
    assert "out of reach" in done.stderr
    assert "None of 3 runs died out" in done.stdout


def test_the_summary_gives_times_and_chances_or_says_why_not():
    result = solve({"name": "transcritical", "capacity": 23000, "horizon": 100}, ONE)
    # T = √(2π/K) exp(K/2), which is 10^4992.6.
    assert re.search(r"10\^4992\.6\d* \(10\^4992\.\d+ to 10\^4992\.\d+\)", str(result))
    assert re.search(r"10\^-4990\.6\d* \(10\^-4990\.\d+ to 10\^-4990\.\d+\)", str(result))
    flat = solve({"name": BA, "capacity": 0.1}, disc(5))
    assert flat.log_mean_time is None
    assert "refuge.spacing" in str(flat)
    assert "no power of ten" in str(flat)


def test_a_hamiltonian_has_no_master_equation():
    with pytest.raises(fe_refuge.InputError, match="Hamiltonian"):
        fe_refuge.exact(case({"name": SN, "capacity": 9}, ONE))


@pytest.mark.parametrize(("capacity", "withheld"), [(100, True), (1000, False)])
def test_a_prefactor_that_rivals_the_exponent_gives_no_time(capacity, withheld):
    switch = {"from": 1.6, "to": 0.5}
    result = solve(SCHLOEGL | {"capacity": capacity}, lattice(40, "periodic"), transition=switch)
    assert (result.log_mean_time is None) == withheld
    assert ("quarter of the exponent" in str(result)) == withheld


@pytest.mark.parametrize("capacity", [60, 120])
def test_the_time_of_a_chain_agrees_with_the_master_equation(capacity):
    # Dearer routes add terms like exp(−0.05 K), so the gap changes sign and is not yet ∝ 1/K.
    chain = case(PINNED | {"capacity": capacity}, lattice(2, "reflecting"))
    assert fe_refuge.solve(chain).log_mean_time == pytest.approx(
        fe_refuge.exact(chain).log_mean_time, abs=0.01
    )


def test_a_tight_tolerance_sharpens_the_time_at_a_huge_exponent():
    ring = interval(20, "periodic")
    result = solve({"name": SN, "capacity": 5000}, ring, solver={"tolerance": 1e-6})
    log_rate = math.log(20 * 1.3469 * math.sqrt(5000)) - 5000 * (4.8 - 288 * math.exp(-20))
    assert result.log_mean_time == pytest.approx(-log_rate, abs=0.1)
