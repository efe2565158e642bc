"""Expressions as functions of arrays: by NumPy at first, and by a C loop once that pays.

For the gradient of `allee`, NumPy takes 15 ns a point at best, C 3 ns, and Numba 2 ns. But Numba
needs 0.5 s to start from its cache and 1.1 s for a new model, where C needs 0.02 s and 0.12 s.
Solves of 2 to 8 s of CPU were 12 to 13% slower with Numba, and 12 to 35% with NumPy alone.
"""

import ctypes
import hashlib
import os
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import sympy
from sympy.codegen.rewriting import create_expand_pow_optimization

from fe_refuge.model.symbols import Expr
from fe_refuge.support.arrays import Floats
from fe_refuge.support.cache import cache_folder

_COMPILE_AFTER = 3e6  # evaluations, on which NumPy has spent about what compiling costs
_HIGHEST_POWER = 12  # that is written out as a product, which the compiler can vectorise
_COMPILER = "cc -O3 -freciprocal-math -shared -fPIC -xc - -o"
_TIME_OUT = 60  # after which it is taken to hang, and NumPy goes on

_SOURCE = """\
void kernel(long rows, long columns, long stride, double *restrict results,
            const double *restrict values, {fields}) {{
  for (long row = 0; row < rows; row++) {{
    {values}
    #pragma GCC ivdep
    for (long at = row * columns; at < (row + 1) * columns; at++) {{
      {body}
    }}
  }}
}}
"""


class Kernel:
    """`expressions` of a0, a1, ...: first so many `fields`, and then `count` further values."""

    def __init__(self, expressions: Sequence[Expr], fields: int, count: int) -> None:
        self._expressions, self._fields, self._count = list(expressions), fields, count
        symbols = sympy.symbols(f"a:{fields + count}")
        names = [{"whole_power": _whole_power}, np]
        self._numpy = sympy.lambdify(symbols, self._expressions, names, cse=_cse, docstring_limit=0)
        self._compiled: Any = None
        self._evaluations = 0.0

    def __call__(self, fields: Sequence[Any], values: Sequence[Any]) -> list[Floats]:
        """Each expression. Each of `values` is a number, or has an entry for each row of fields."""
        shapes = {np.shape(each) for each in fields}
        if len(shapes) == 1 and np.ndim(fields[0]) == 2:
            self._evaluations += np.size(fields[0])
            if self._evaluations > _COMPILE_AFTER:
                self._compiled, self._evaluations = self._compile(), -np.inf
            if self._compiled is not None:
                return self._in_c(fields, values)
        axes = max(1, *map(len, shapes))
        values = [np.reshape(v, (-1, *[1] * (axes - 1))) if np.ndim(v) else v for v in values]
        arguments = [np.asarray(each, dtype=float) for each in (*fields, *values)]
        shape = np.broadcast_shapes(*{each.shape for each in arguments})
        with np.errstate(all="ignore"):  # trial steps may leave the model's range; callers check
            results = self._numpy(*arguments)
        return [each if np.shape(each) == shape else np.full(shape, each) for each in results]

    def _in_c(self, fields: Sequence[Floats], values: Sequence[Any]) -> list[Floats]:
        shape, varies = fields[0].shape, any(isinstance(each, np.ndarray) for each in values)
        table = np.transpose([np.broadcast_to(v, shape[0]) for v in values] if varies else values)
        results = np.empty((len(self._expressions), *shape))
        arrays = [np.ascontiguousarray(each, dtype=float) for each in (results, table, *fields)]
        self._compiled(*shape, self._count * varies, *(each.ctypes.data for each in arrays))
        return list(results)

    def _compile(self) -> Any:
        """None if there is no compiler, or nothing to gain: NumPy's exp and pow beat C's."""
        if not all(map(_is_rational, self._expressions)):
            return None
        source = self._source().encode()
        with suppress(OSError, subprocess.SubprocessError), cache_folder() as folder:
            library = folder / f"kernel_{hashlib.sha256(source).hexdigest()[:32]}.so"
            if not library.exists():
                partial = library.with_suffix(f".{os.getpid()}.tmp")
                command = [*_COMPILER.split(), str(partial)]
                subprocess.run(
                    command, input=source, check=True, capture_output=True, timeout=_TIME_OUT
                )
                partial.replace(library)
            function = ctypes.CDLL(str(library)).kernel
            function.argtypes = [ctypes.c_long] * 3 + [ctypes.c_void_p] * (2 + self._fields)
            function.restype = None
            return function
        return None

    def _source(self) -> str:
        fields, (shared, results) = range(self._fields), sympy.cse(self._expressions)
        body = [f"const double a{i} = field{i}[at];" for i in fields]
        body += [f"const double {name} = {_c_code(value)};" for name, value in shared]
        body += [
            f"results[{i} * rows * columns + at] = {_c_code(e)};" for i, e in enumerate(results)
        ]
        return _SOURCE.format(
            fields=", ".join(f"const double *restrict field{i}" for i in fields),
            values=" ".join(
                f"const double a{self._fields + i} = values[row * stride + {i}];"
                for i in range(self._count)
            ),
            body="\n      ".join(body),
        )


def _cse(expressions: list[Expr]) -> tuple[list[tuple[Expr, Expr]], list[Expr]]:
    """Shared parts and results, in which whole powers beyond squares call `_whole_power`."""

    def rewritten(expression: Expr) -> Expr:
        powers = (x for x in expression.atoms(sympy.Pow) if x.exp.is_Integer and abs(x.exp) > 2)
        return expression.xreplace({x: sympy.Function("whole_power")(*x.args) for x in powers})

    shared, results = sympy.cse(expressions)
    return [(name, rewritten(each)) for name, each in shared], list(map(rewritten, results))


def _whole_power(base: Floats, exponent: int) -> Floats:
    """By products, since NumPy's pow takes many times longer."""
    if exponent < 2:
        return base if exponent == 1 else 1 / _whole_power(base, -exponent)
    square = np.square(_whole_power(base, exponent // 2))
    return square * base if exponent % 2 else square


def _is_rational(expression: Expr) -> bool:
    exponents = (each.exp for each in expression.atoms(sympy.Pow))
    low = all(each.is_Integer and abs(each) <= _HIGHEST_POWER for each in exponents)
    return low and not any(each.is_Function for each in sympy.preorder_traversal(expression))


def _c_code(expression: Expr) -> str:
    as_products = create_expand_pow_optimization(_HIGHEST_POWER, base_req=lambda _: True)
    numbers = {each: sympy.Float(each, 20) for each in expression.atoms(sympy.NumberSymbol)}
    return sympy.ccode(as_products(expression.xreplace(numbers)), math_macros={})
