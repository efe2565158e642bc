import csv
import json
import math

import pytest
from cases import case, command, disc, interval

import fe_refuge

BA = {"name": "branching-annihilation", "diffusion": 0.3}
TWO = {"shape": "lattice", "sites": 2}
FOUNDERS = case(BA | {"capacity": 12, "horizon": 10}, TWO, initial={"density": "0.25"})


def test_few_individuals_get_the_master_equation():
    found = fe_refuge.lifetime(FOUNDERS)
    assert (found.method, found.individuals, found.events) == ("exact", 6, 0)
    assert found.extinction_probability == pytest.approx(0.024549, rel=1e-4)
    assert "starts with 6 individuals" in str(found)
    assert "risk of extinction within 10 years  2.45%" in str(found)


def test_exact_keeps_its_time_and_gives_the_risk_from_the_start():
    found = fe_refuge.exact(FOUNDERS)
    settled = fe_refuge.exact(case(BA | {"capacity": 12}, TWO))
    assert found.extinction_probability == pytest.approx(0.024549, rel=1e-4)
    assert found.log_mean_time == pytest.approx(settled.log_mean_time, abs=1e-5)
    assert found.log_mean_time_from_start < found.log_mean_time
    assert settled.extinction_probability is None
    assert settled.survival.probability[-1] == pytest.approx(math.exp(-3), rel=0.02)


def test_many_individuals_get_the_instanton_and_the_sampler_confirms_it():
    subject = case(BA | {"capacity": 200, "horizon": 1000}, TWO | {"sites": 3})
    found, runs = fe_refuge.lifetime(subject), fe_refuge.simulate(subject, precision=0.1)
    assert (found.method, found.events) == ("instanton", 0)
    for key in ("log_mean_time", "log_extinction_probability"):
        errors = getattr(found, f"{key}_error"), getattr(runs, f"{key}_error")
        assert max(errors) <= 0.1
        assert getattr(found, key) == pytest.approx(getattr(runs, key), abs=3 * math.hypot(*errors))


def test_a_line_with_many_individuals_needs_no_spacing():
    subject = case({"name": "branching-annihilation", "capacity": 500}, interval(5))
    found = fe_refuge.lifetime(subject)
    assert found.method == "instanton"
    assert found.log_mean_time == fe_refuge.solve(subject).log_mean_time


@pytest.mark.parametrize("refuge", [disc(5), interval(5)])
def test_a_continuum_is_refused_with_advice(refuge):
    subject = case({"name": "sis", "capacity": 10, "diffusion": 2}, refuge)
    with pytest.raises(fe_refuge.InputError, match=r"refuge\.spacing.*home range.*length, 1\.\d"):
        fe_refuge.lifetime(subject)


def test_a_budget_that_gives_nothing_is_an_error():
    subject = case(BA | {"capacity": 4}, {"shape": "lattice", "sites": [8, 8]})
    with pytest.raises(fe_refuge.ConvergenceError, match=r"mean time is above .* Raise --budget"):
        fe_refuge.lifetime(subject, budget=1e5)


@pytest.mark.parametrize("function", [fe_refuge.lifetime, fe_refuge.exact, fe_refuge.simulate])
def test_answers_are_stored_whole_and_reported(function, tmp_path):
    found = function(FOUNDERS)
    found.save(tmp_path)
    loaded = fe_refuge.load_result(tmp_path)
    assert (loaded.as_json(), str(loaded)) == (found.as_json(), str(found))
    page = fe_refuge.report(tmp_path).read_text()
    leads = page.index("<h2>Survival") < page.index("<h2>The answer")
    assert leads == (function is fe_refuge.lifetime)
    (axes,) = fe_refuge.figures(loaded)["survival"].axes
    assert tuple(axes.lines[0].get_ydata()) == found.survival.probability


def test_a_scan_over_whole_sites_ends_below_the_risk():
    subject = case(BA | {"capacity": 3, "horizon": 10}, TWO)
    target = {"extinction_probability": 0.5}
    found = fe_refuge.scan(subject, {"refuge.sites": [1, 3]}, target=target, lifetime=True).target
    fewer = subject.changed({"refuge.sites": found["refuge.sites"] - 1})
    assert found["extinction_probability"] <= 0.5 < fe_refuge.exact(fewer).extinction_probability


def test_a_scan_finds_the_capacity_for_a_risk(tmp_path):
    (tmp_path / "c.toml").write_text(
        '[model]\nname = "verhulst"\n[refuge]\nshape = "lattice"\nsites = 1\n'
        'boundary = "reflecting"\n'
    )
    scan = ("scan", tmp_path / "c.toml", "--vary", "model.capacity=20,80", "--horizon", 100)
    target = ("--target", "extinction_probability=0.05", "--out", tmp_path / "out")
    done = command(*scan, "--lifetime", *target, "--json", ranks=2)
    capacity = json.loads(done.stdout)["target"]["model.capacity"]
    check = fe_refuge.load_case(tmp_path / "c.toml", {"model.capacity": capacity})
    assert fe_refuge.exact(check, horizon=100).extinction_probability == pytest.approx(0.05, 0.01)
    with open(tmp_path / "out" / "scan.csv") as table:
        assert [row["method"] for row in csv.DictReader(table)] == ["exact", "exact"]
    assert "risk by the horizon" in fe_refuge.report(tmp_path / "out").read_text()
    with pytest.raises(fe_refuge.InputError, match="other values or options"):
        subject = fe_refuge.load_case(tmp_path / "c.toml", {"model.horizon": 100})
        fe_refuge.scan(subject, {"model.capacity": [20, 80]}, out=tmp_path / "out")
