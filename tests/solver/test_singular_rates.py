"""Rates per head that diverge at q = 0, as in Gompertz growth."""

import math

import numpy as np
import pytest
from cases import case, disc, interval, solve
from scipy.integrate import quad
from scipy.special import logsumexp

import fe_refuge

GOMPERTZ = {"jumps": {"+1": "q*(d - r*log(q))", "-1": "d*q"}, "parameters": {"d": 1, "r": 0.5}}
SITE = {"shape": "lattice", "sites": 1, "boundary": "reflecting"}
CLOSED = interval(10, "reflecting")


@pytest.mark.parametrize(
    ("births", "ratio", "top"),
    [
        ("q*(1 - log(q)/2)", lambda q: 1 - math.log(q) / 2, 1),
        ("q + 3*q*log(500/q)", lambda q: 1 + 3 * math.log(500 / q), 500),
        ("q^0.9", lambda q: q**-0.1, 1),
        ("sqrt(q)", lambda q: q**-0.5, 1),
    ],
)
def test_the_error_covers_the_closed_form(births, ratio, top):
    result = solve({"jumps": {"+1": births, "-1": "q"}}, CLOSED)
    exact = 10 * quad(lambda q: math.log(ratio(q)), 0, top)[0]
    assert abs(result.action - exact) <= result.action_error <= 1e-3 * exact


def test_deaths_per_head_that_diverge_are_an_allee_effect():
    result = solve({"jumps": {"+1": "3*q", "-1": "q^0.8 + q^2"}}, interval(1, "reflecting"))
    densities = np.linspace(1e-9, 3, 300_001)
    exact = np.trapezoid(np.maximum(np.log(3 / (densities**-0.2 + densities)), 0), densities)
    assert result.scenario == "II"
    assert abs(result.action - exact) <= result.action_error <= 1e-3 * exact


@pytest.mark.parametrize("refuge", [interval(2), disc(5)])
def test_absorbing_edges_give_the_limit_of_bounded_rates(refuge):
    bounded = {"jumps": {"+1": "q*(1 - log(q^2 + 1e-16)/4)", "-1": "q"}}
    result, limit = solve(GOMPERTZ, refuge), solve(bounded, refuge, solver={"tolerance": 1e-4})
    assert abs(result.action - limit.action) <= result.action_error <= 1e-3 * limit.action


def test_any_size_holds_a_population_if_only_a_faint_one():
    assert fe_refuge.critical_size(case(GOMPERTZ, disc(5))).scale == 0
    established, empty = fe_refuge.steady_states(case(GOMPERTZ, interval(1.5))).states
    # Nearly a sine, whose losses π²/L² balance r ⟨−ln q⟩, where ⟨ln sin⟩ = 1/2 − ln 2.
    peak = math.exp(-2 * (math.pi / 1.5) ** 2 + math.log(2) - 0.5)
    assert established.maximum == pytest.approx(peak, rel=0.02)
    assert (empty.kind, empty.leading_eigenvalue) == ("empty", None)
    with pytest.raises(fe_refuge.ConvergenceError, match="diverges at q = 0"):
        solve(GOMPERTZ, interval(0.5))


def test_growth_from_a_low_density_follows_the_gompertz_curve():
    found = fe_refuge.evolve(case(GOMPERTZ, CLOSED, initial={"density": 1e-6}), 5)
    curve = 10 * 1e-6 ** np.exp(-np.array(found.times) / 2)
    assert found.population == pytest.approx(curve, abs=1e-3 * curve[-1])


def test_whole_individuals_have_the_true_rates():
    site = case(GOMPERTZ | {"capacity": 30}, SITE)
    # The mean time from n = 30 of a chain of single steps, whose births end at n = 30 e².
    counts = np.arange(1, 221)
    logs = np.append(0, np.cumsum(np.log(1 - np.log(counts / 30) / 2)))[:-1]
    exact = logsumexp([logsumexp(logs[n:] - np.log(counts[n:])) - logs[n] for n in range(30)])
    assert fe_refuge.exact(site).log_mean_time == pytest.approx(exact, abs=1e-3)
    sampled = fe_refuge.simulate(site, precision=0.1)
    assert sampled.log_mean_time == pytest.approx(exact, abs=3 * sampled.log_mean_time_error)
    assert "singular" in fe_refuge.solve(site).no_prefactor


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        ({"jumps": {"+1": "q", "-1": "q*(1 + log(q)/2)"}}, "jump -1 is negative"),
        (fe_refuge.Model.from_hamiltonian("Q*P*(P - log(Q))"), "must be given as jumps"),
    ],
)
def test_a_refusal_has_a_true_reason(model, reason):
    with pytest.raises(fe_refuge.InputError, match=reason):
        solve(model, CLOSED)
