"""What an answer holds besides its action: the path, the states, and the errors of the rest."""

import math

import numpy as np
import pytest
from cases import case, disc, interval, model, solve

import fe_refuge

SN = "saddle-node"


def test_the_stored_path_of_one_site_is_relaxation_run_backwards():
    """For births R0 q(1 − q) and deaths q: p = −ln R0(1 − q), and dq/dt = deaths − births."""
    fields = solve(model("sis", R0=3) | {"rate": 0.7}, interval(1, "reflecting")).fields
    series, top = fields.series, 2 / 3
    q, p = np.array([[series.density(i)[0], series.momentum(i)[0]] for i in range(41)]).T
    assert fields.steady["density"] == pytest.approx(top)
    assert fields.steady["momentum"] == pytest.approx(-math.log(3))
    assert (q[0], q[-1]) == pytest.approx((top, 0), abs=0.01)
    assert p == pytest.approx(-np.log(3 * (1 - q)), abs=0.01)
    moving = (q > 0.1 * top) & (q < 0.9 * top)
    slope = np.polyfit(series.times[moving], np.log(q[moving] / (top - q[moving])), 1)[0]
    assert slope == pytest.approx(-0.7 * (3 - 1), rel=0.01)


@pytest.mark.parametrize("name", ["branching-annihilation", "transcritical", "allee"])
def test_the_stored_path_encloses_the_action(name):
    """S = ∫∫ p dq dx, since H = 0 along the path."""
    result = solve(name, interval(8), mesh={"size": 0.2, "degree": 1})
    order, series = np.argsort(result.fields.points[:, 0]), result.fields.series
    q, p = (
        np.array([values(frame)[order] for frame in range(len(series.times))])
        for values in (series.density, series.momentum)
    )
    enclosed = np.trapezoid(np.trapezoid(p, q, axis=0), result.fields.points[order, 0])
    assert enclosed == pytest.approx(result.action, rel=0.01)


def test_the_states_of_a_long_ring():
    """For f = (1 − q²)/2 the nucleus is 1 − 3 sech²(x/2), a Pöschl–Teller well."""
    found = fe_refuge.steady_states(case(SN, interval(30, "periodic"), solver={"tolerance": 1e-5}))
    keys = ("population", "minimum", "maximum", "free_energy", "leading_eigenvalue")
    assert {each.kind: [getattr(each, key) for key in keys] for each in found.states} == {
        "established": pytest.approx([30, 1, 1, -10, -1], rel=1e-4),
        "nucleus": pytest.approx([30 - 12, -2, 1, -10 + 24 / 5, 5 / 4], rel=1e-3),
        "uniform-threshold": pytest.approx([-30, -1, -1, 10, 1], rel=1e-4),
    }


@pytest.mark.parametrize(
    ("species", "refuge", "action"),
    [
        ("transcritical", interval(2 * math.pi, {"robin": 0.2}), 1.4911546),
        ("transcritical", disc(5), 14.183919),
        (model("allee", gamma=0.75), interval(6.6286), 0.024028614),
    ],
)
def test_the_error_of_an_action_covers_the_true_one_and_is_of_its_size(species, refuge, action):
    """The actions are an independent solver's, and far sharper than the default tolerance."""
    result = solve(species, refuge)
    assert result.action_error / 30 < abs(result.action - action) < result.action_error
    assert result.convergence[-1].error == pytest.approx(result.action_error)


@pytest.mark.parametrize(
    ("species", "refuge", "scale"),
    [
        ("sis", interval(1), math.pi),
        ("transcritical", disc(1), 2.404825558),
        (SN, interval(1, "periodic"), 2 * math.pi),
    ],
)
def test_the_error_of_a_critical_size_is_honest(species, refuge, scale):
    found = fe_refuge.critical_size(case(species, refuge))
    assert abs(found.scale - scale) <= found.scale_error <= 1e-3 * scale


def test_two_separate_patches_last_half_as_long_again_as_one(tmp_path):
    """The longer of two independent exponential times has the mean T + T/2."""
    (tmp_path / "links.csv").write_text("from,to,rate\na,b,0\n")
    species = {"name": "sis", "capacity": 100, "horizon": 1e7}
    one = solve(species, {"shape": "lattice", "sites": 1, "boundary": "reflecting"})
    two = solve(species, {"shape": "network", "links": tmp_path / "links.csv"})
    assert (one.population, two.population) == pytest.approx((0.5, 1))
    assert two.log_mean_time - one.log_mean_time == pytest.approx(math.log(1.5), abs=1e-3)
    assert two.extinction_probability == pytest.approx(one.extinction_probability**2, rel=1e-3)


def test_a_nucleus_may_form_at_either_wall_of_a_line_as_of_a_lattice():
    line = solve({"name": SN, "capacity": 50}, interval(6, "reflecting"))
    sites = {"shape": "lattice", "sites": 15, "boundary": "reflecting"}
    lattice = solve({"name": SN, "capacity": 50 * 0.4, "diffusion": 0.4**-2}, sites)
    assert line.candidates[0].kind == "wall"
    # One wall alone would make it ln 2 longer.
    assert line.log_mean_time - line.exponent == pytest.approx(
        lattice.log_mean_time - lattice.exponent, abs=0.05
    )
