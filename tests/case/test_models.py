import numpy as np
import pytest
import sympy

from fe_refuge import InputError, Model, load_model
from fe_refuge.model import kernels
from fe_refuge.model.kinetics import Kinetics
from fe_refuge.model.onsite import analyse

RANDOM = np.random.default_rng(1)


def kinetics(model, **values):
    return Kinetics(model, dict(model.parameters) | values)


def test_h_is_the_master_equations_hamiltonian_in_the_new_variables():
    model = Model.from_jumps({+3: "q/(1 + q)", -1: "1 - exp(-q)", -2: "q^2 + q^2.5"})
    q, p = RANDOM.uniform(0.1, 2, 20), RANDOM.uniform(-1, 1, 20)
    rates = {3: q / (1 + q), -1: 1 - np.exp(-q), -2: q**2 + q**2.5}
    expected = sum(rate * np.expm1(step * p) for step, rate in rates.items())
    assert kinetics(model)("h", q * np.exp(-p), np.expm1(p))[0] == pytest.approx(expected)
    assert np.isfinite(kinetics(model)("h Q P QP", np.array([0.0, 1.0]), -1.0)).all()


def test_three_ways_to_write_one_model_agree():
    n, c = sympy.symbols("q gamma")
    models = [
        load_model("branching-annihilation"),
        Model.from_jumps({1: n, -2: c * n**2}, {"gamma": 0.5}),
        Model.from_hamiltonian("q*(exp(p) - 1) + q^2/2*(exp(-2*p) - 1)"),
        Model.from_hamiltonian("Q*P*(P - Q + 1 - Q*P/2)"),
    ]
    q, p = RANDOM.uniform(-1, 1, (2, 9))
    values = np.array([kinetics(each)("h", q, p)[0] for each in models])
    assert np.ptp(values, axis=0) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("name", ["gamma", "beta", "S", "N", "E", "I", "lambda", "Q", "a0", "pi"])
def test_any_parameter_name_is_ordinary(name):
    model = Model.from_jumps({+1: f"{name}*q", -1: "q^2"}, {name: 3.0})
    assert analyse(kinetics(model)).top == pytest.approx(3)


def test_the_compiled_kernel_agrees_with_numpy(monkeypatch):
    model = Model.from_jumps({+1: "b*q^2/(c + q)", -1: "q + q^3/3"}, {"b": 4.0, "c": 0.5})
    varying = kinetics(model, b=RANDOM.uniform(3, 5, 7))
    q, p = RANDOM.uniform(0, 1, (2, 7, 5))
    expected = varying("h Q PP", q, p)
    monkeypatch.setattr(kernels, "_COMPILE_AFTER", 0)
    calls = []
    compiled = kernels.Kernel._in_c
    monkeypatch.setattr(kernels.Kernel, "_in_c", lambda *a: calls.append(1) or compiled(*a))
    assert np.array(varying("h Q PP", q, p)) == pytest.approx(np.array(expected), rel=1e-12)
    assert calls


@pytest.mark.parametrize("gamma", [0.3, 0.96, 0.999999])
def test_on_site_states_are_found_however_close(gamma):
    onsite, delta = analyse(kinetics(load_model("allee"), gamma=gamma)), (1 - gamma) ** 0.5
    assert (*onsite.stable, *onsite.unstable) == pytest.approx((0, 1 + delta, 1 - delta))


@pytest.mark.parametrize(
    ("jumps", "words"),
    [
        ({+1: "2*q", -1: "q"}, "without bound"),
        ({+1: "q^2", -1: "q"}, "without bound"),
        ({+1: "q - q^2", -1: "-q"}, "negative"),
        ({+1: "3*q", -1: "q*(q - 1)"}, "negative"),
        ({+1: "q", -1: "0.1 + q^2"}, "nobody is left"),
        ({+1: "b*q"}, "'b' is neither"),
        ({0: "q"}, "whole number"),
        ({+1: "q/0"}, "division by zero"),
    ],
)
def test_rates_that_describe_no_population_are_refused(jumps, words):
    with pytest.raises(InputError, match=words):
        analyse(kinetics(Model.from_jumps(jumps)))


def test_a_hamiltonian_must_conserve_probability():
    with pytest.raises(InputError, match="vanish at P = 0"):
        Model.from_hamiltonian("Q*P + Q")
