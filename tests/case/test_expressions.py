import math

import numpy as np
import pytest

from fe_refuge import InputError
from fe_refuge.case.expression import evaluate, parse


def value(text, **names):
    return evaluate(parse(text), names, np, np.float64)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("1 − .5e1", -4),
        ("exp(log(3)) * sqrt(4) + tanh(0) + sin(0) + cos(0)", 7),
    ],
)
def test_precedence_is_the_usual_one(text, expected):
    assert value(text) == pytest.approx(expected)


def test_python_keywords_are_ordinary_names():
    assert value("lambda * θ", **{"lambda": math.e, "θ": 2}) == 2 * math.e


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').getcwd()", "not a function"),
        ("q.real", "where an operator"),
        ("2q", "where an operator"),
        ("1,5*q", "decimals with a point"),
        ("(q", "it ends"),
        ("", "it ends"),
        ("q+" * 1500 + "q", "limit is 2,000"),
        ("(" * 50 + "q" + ")" * 50, "nested"),
        ("-" * 500 + "q", "nested"),
        ("9^9^9^9", "powers"),
        ("(q^40)^40", "powers"),
        ("q^(10^40)", "powers"),
        ("1e999999999", "between 1e-100 and 1e100"),
    ],
)
def test_a_bad_expression_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text)
