"""Arithmetic expressions from users' text. They are parsed, and never run as Python."""

import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NoReturn

from fe_refuge.support.errors import InputError, suggestion

MAX_LENGTH = 2000
MAX_DEPTH = 20
MAX_POWER = 50
FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tanh")

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|\S))"
)
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": lambda first, *rest: sum(rest, start=first),
    "*": lambda first, *rest: math.prod(rest, start=first),
    "negate": operator.neg,
    "invert": lambda value: 1 / value,
    "^": operator.pow,
}


@dataclass(frozen=True)
class Call:
    """An operator or a function, applied to its operands."""

    function: str
    operands: tuple["Expression", ...]


type Expression = Fraction | str | Call


def parse(text: str) -> Expression:
    """The tree of `text`, whose leaves are numbers and names."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The expression has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Shorten it."
        )
    parser = _Parser(text)
    tree = parser.whole()
    if not _power(tree) <= MAX_POWER:
        parser.fail(f"powers may come to {MAX_POWER} at most, nested ones multiplied")
    return tree


def names(tree: Expression) -> set[str]:
    """The variables and parameters that `tree` uses."""
    if isinstance(tree, Call):
        return set().union(*map(names, tree.operands))
    return {tree} if isinstance(tree, str) else set()


def in_variables(text: str, variables: Collection[str], remedy: str) -> str:
    """`text`, if it is an expression with no names but `variables` and pi."""
    if unknown := names(parse(text)) - {*variables, "pi"}:
        raise InputError(f"the name '{min(unknown)}' is not known here. {remedy}")
    return text


def evaluate(
    tree: Expression, values: Mapping[str, Any], library: Any, number: Callable[[Fraction], Any]
) -> Any:
    """The value of `tree`, with the functions of `library` (NumPy or SymPy)."""
    if isinstance(tree, Fraction):
        return number(tree)
    if isinstance(tree, str):
        if tree not in values:
            raise InputError(f"The name '{tree}' is not known here. {suggestion(tree, values)}")
        return values[tree]
    function = _OPERATORS.get(tree.function) or getattr(library, tree.function)
    return function(*(evaluate(each, values, library, number) for each in tree.operands))


def values_of(text: str, variables: Mapping[str, Any]) -> Any:
    """`text` on NumPy's numbers or arrays. Where it is undefined, it is silently not finite."""
    import numpy as np

    with np.errstate(all="ignore"):
        return evaluate(parse(text), {"pi": np.pi, **variables}, np, np.float64)


def _power(tree: Expression) -> float:
    """The highest constant power in `tree`, with nested powers multiplied."""
    if not isinstance(tree, Call):
        return 1.0
    inner = max(map(_power, tree.operands))
    if tree.function != "^" or inner > MAX_POWER:
        return inner
    base, exponent = tree.operands
    return max(inner, _power(base) * _largest_constant(exponent))


def _largest_constant(exponent: Expression) -> float:
    """The size of a constant exponent, or of the largest constant term of another."""
    import numpy as np

    if not names(exponent):
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(abs(evaluate(exponent, {}, np, np.float64)), nan=np.inf))
    if isinstance(exponent, Call):
        return max(map(_largest_constant, exponent.operands))
    return 1.0


class _Parser:
    """Recursive descent, with the usual precedence: -a^b is -(a^b), and a^b^c is a^(b^c)."""

    def __init__(self, text: str) -> None:
        self._text = text
        plain = text.replace("−", "-")
        self._tokens = [(str(m.lastgroup), m[str(m.lastgroup)]) for m in _TOKEN.finditer(plain)]
        self._tokens = [("end", ""), *reversed(self._tokens)]

    def fail(self, cause: str) -> NoReturn:
        shown = self._text if len(self._text) < 80 else self._text[:77] + "..."
        raise InputError(f"Cannot read the expression {shown!r}: {cause}.")

    def whole(self) -> Expression:
        tree = self._sum(0)
        if self._tokens[-1][0] != "end":
            self._unexpected("an operator")
        return tree

    def _take(self, *signs: str) -> str | None:
        return self._tokens.pop()[1] if self._tokens[-1][1] in signs else None

    def _sum(self, depth: int) -> Expression:
        terms = [self._term(depth)]
        while sign := self._take("+", "-"):
            term = self._term(depth)
            terms.append(term if sign == "+" else Call("negate", (term,)))
        return terms[0] if len(terms) == 1 else Call("+", tuple(terms))

    def _term(self, depth: int) -> Expression:
        factors = [self._factor(depth)]
        while sign := self._take("*", "/"):
            factor = self._factor(depth)
            factors.append(factor if sign == "*" else Call("invert", (factor,)))
        return factors[0] if len(factors) == 1 else Call("*", tuple(factors))

    def _factor(self, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            self.fail(f"it is nested more than {MAX_DEPTH} deep. Write it more flatly")
        if sign := self._take("+", "-"):
            factor = self._factor(depth + 1)
            return factor if sign == "+" else Call("negate", (factor,))
        base = self._atom(depth)
        return Call("^", (base, self._factor(depth + 1))) if self._take("^", "**") else base

    def _atom(self, depth: int) -> Expression:
        kind, token = self._tokens[-1]
        if token == "(":
            return self._bracket(depth)
        if kind not in ("number", "name"):
            self._unexpected("a number, a name or '('")
        self._tokens.pop()
        if kind == "number":
            return self._number(token)
        if self._tokens[-1][1] != "(":
            return token
        if token not in FUNCTIONS:
            self.fail(
                f"'{token}' is not a function. Write {token}*(...) for a product, "
                f"or use one of {', '.join(FUNCTIONS)}"
            )
        return Call(token, (self._bracket(depth),))

    def _bracket(self, depth: int) -> Expression:
        self._take("(")
        inside = self._sum(depth + 1)
        if not self._take(")"):
            self._unexpected("')'")
        return inside

    def _number(self, token: str) -> Fraction:
        if not token.lower().partition("e")[0].strip("0."):
            return Fraction(0)
        if len(token) > 50 or not 1e-100 <= float(token) <= 1e100:
            self.fail("numbers must lie between 1e-100 and 1e100, and have at most 50 characters")
        return Fraction(token)

    def _unexpected(self, wanted: str) -> NoReturn:
        kind, token = self._tokens[-1]
        if token == ",":
            self.fail("it has a comma. Write decimals with a point, as in 1.5")
        found = "it ends" if kind == "end" else f"it has {token!r}"
        self.fail(f"{found} where {wanted} should be. Expressions use + - * / ^ and brackets")
