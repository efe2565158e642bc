"""The on-site Hamiltonian of a set of jumps, in Q = q e^(−p) and P = e^p − 1."""

from collections.abc import Mapping

import sympy

from fe_refuge.model.symbols import Expr, P, Q, q

# Below this density, (w(q) − w(0))/q loses more digits to cancellation than its series drops.
_SERIES_BELOW = sympy.Rational(1, 10**4)


def of_jumps(jumps: Mapping[int, Expr]) -> Expr:
    """h(Q, P) = Σ_r w_r(q) (z^r − 1), with z = 1 + P and q = Q z.

    A death rate w = q^m g(q) gives Q^m g(q) z^(m + r) (1 − z^(−r)), which is regular at
    z = 0, where a model with no linear death goes extinct.
    """
    z = 1 + P
    terms = []
    for step, rate in jumps.items():
        # z^|r| − 1 with its factor P taken out, which keeps all digits at small P.
        excess = P * sympy.Add(*(z**power for power in range(abs(step))))
        if step > 0:
            terms.append(rate.xreplace({q: Q * z}) * excess)
        else:
            power, rest = _split_power(rate, -step)
            terms.append(-(Q**power) * rest.xreplace({q: Q * z}) * z ** (power + step) * excess)
    return sympy.Add(*terms)


def _split_power(rate: Expr, most: int) -> tuple[int, Expr]:
    """m ≤ `most` and a regular g, with rate = q^m g(q)."""
    for power in range(most):
        quotient = _divide(rate)
        if quotient is None:
            return power, rate
        rate = quotient
    return most, rate


def _divide(rate: Expr) -> Expr | None:
    """rate/q in a form that is regular at q = 0, or None if there is none."""
    base, exponent = rate.as_base_exp()
    if base == q and not (exponent - 1).is_negative and exponent.is_number:
        return q ** (exponent - 1)
    if rate.is_Add:
        parts = [_divide(term) for term in rate.args]
        if None not in parts:
            return sympy.Add(*parts)
    elif rate.is_Mul:
        # A plain power of q first, so that no series is used where none is needed.
        factors = sorted(rate.args, key=lambda factor: factor.as_base_exp()[0] != q)
        for index, factor in enumerate(factors):
            if (part := _divide(factor)) is not None:
                return sympy.Mul(part, *factors[:index], *factors[index + 1 :])
        return None
    elif rate.is_Pow and exponent.is_Integer and exponent > 1:
        return None if (part := _divide(base)) is None else part * base ** (exponent - 1)
    elif base == q and not exponent.is_number and not exponent.has(q):
        return q ** (exponent - 1)
    return _divide_by_series(rate)


def _divide_by_series(rate: Expr) -> Expr | None:
    """rate/q for a rate such as 1 − exp(−q), whose zero is no factor."""
    if not rate.has(q) or rate.has(sympy.Piecewise) or rate.xreplace({q: sympy.S.Zero}) != 0:
        return None
    series, derivative = sympy.S.Zero, rate
    for order in range(1, 5):
        derivative = derivative.diff(q) / order
        series += derivative.xreplace({q: sympy.S.Zero}) * q ** (order - 1)
    if series.has(sympy.nan, sympy.zoo, sympy.oo):
        return None
    return sympy.Piecewise((series, q**2 < _SERIES_BELOW**2), (rate / q, True))


def jumps_in(hamiltonian: Expr) -> dict[int, Expr] | None:
    """The rates w_r, if H(q, P) has the form Σ_r w_r(q) (e^(rP) − 1)."""
    z = sympy.Dummy("z", positive=True)
    in_z = hamiltonian.xreplace({P: sympy.log(z)})
    if in_z.has(sympy.log(z)):
        return None
    terms = sympy.collect(sympy.expand(in_z), z, evaluate=False)
    steps = {power: 0 if power == 1 else power.as_base_exp()[1] for power in terms}
    if any(rate.has(z) or not sympy.S(steps[power]).is_Integer for power, rate in terms.items()):
        return None
    return {int(steps[power]): rate for power, rate in terms.items() if power != 1}
