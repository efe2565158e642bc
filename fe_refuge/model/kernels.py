"""Expressions as functions of arrays: by NumPy at first, and by a C loop once that pays."""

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

# After so many evaluations, NumPy has spent about what compiling costs.
_COMPILE_AFTER = 3e6
_as_products = create_expand_pow_optimization(12, base_req=lambda _: True)

_SOURCE = """\
void kernel(long rows, long columns, const double *restrict first, const double *restrict second,
            const double *restrict values, long stride, double *restrict results) {{
  for (long row = 0; row < rows; row++) {{
    {values}
    #pragma GCC ivdep
    for (long at = row * columns; at < (row + 1) * columns; at++) {{
      const double a0 = first[at], a1 = second[at];
      {body}
    }}
  }}
}}
"""


class Kernel:
    """`expressions` of a0, a1 and `count` further values a2, a3, ..., none named by a user."""

    def __init__(self, expressions: Sequence[Expr], count: int) -> None:
        self._expressions, self._count = list(expressions), count
        symbols = sympy.symbols(f"a:{count + 2}")
        self._numpy = sympy.lambdify(symbols, self._expressions, [np], cse=True, docstring_limit=0)
        self._compiled: Any = None
        self._evaluations = 0.0

    def __call__(self, first: Any, second: Any, values: Sequence[Any]) -> list[Floats]:
        """Each of `values` is a number, or has an entry for each row of the arrays."""
        if np.ndim(first) == 2 and np.shape(first) == np.shape(second):
            self._evaluations += np.size(first)
            if self._evaluations > _COMPILE_AFTER:
                self._compiled, self._evaluations = self._compile(), -np.inf
            if self._compiled is not None:
                return self._in_c(first, second, values)
        axes = max(np.ndim(first), np.ndim(second), 1)
        values = [np.reshape(v, (-1, *[1] * (axes - 1))) if np.ndim(v) else v for v in values]
        arguments = [np.asarray(each, dtype=float) for each in (first, second, *values)]
        shape = np.broadcast_shapes(*{each.shape for each in arguments})
        with np.errstate(all="ignore"):  # trial steps may leave the model's range; callers check
            results = self._numpy(*arguments)
        return [each if np.shape(each) == shape else np.full(shape, each) for each in results]

    def _in_c(self, first: Floats, second: Floats, values: Sequence[Any]) -> list[Floats]:
        varies = any(isinstance(each, np.ndarray) for each in values)
        columns = [np.broadcast_to(each, len(first)) for each in values] if varies else values
        arrays = [
            np.ascontiguousarray(each, dtype=float)
            for each in (first, second, np.transpose(columns))
        ]
        results = np.empty((len(self._expressions), *first.shape))
        pointers = [each.ctypes.data for each in arrays]
        self._compiled(*first.shape, *pointers, self._count * varies, results.ctypes.data)
        return list(results)

    def _compile(self) -> Any:
        """None if there is no compiler, or nothing to gain: NumPy's exp and pow beat C's."""
        parts = [part for each in self._expressions for part in sympy.preorder_traversal(each)]
        if any(
            p.is_Function or (p.is_Pow and not (p.exp.is_Integer and abs(p.exp) <= 12))
            for p in parts
        ):
            return None
        source = self._source()
        with suppress(OSError, subprocess.SubprocessError), cache_folder() as folder:
            library = folder / f"kernel_{hashlib.sha256(source.encode()).hexdigest()[:32]}.so"
            if not library.exists():
                draft = library.with_suffix(f".{os.getpid()}.tmp")
                command = [
                    "cc",
                    "-O3",
                    "-freciprocal-math",
                    "-shared",
                    "-fPIC",
                    "-xc",
                    "-",
                    "-o",
                    str(draft),
                ]
                subprocess.run(
                    command, input=source.encode(), check=True, capture_output=True, timeout=60
                )
                draft.replace(library)
            function = ctypes.CDLL(str(library)).kernel
            whole, pointer = ctypes.c_long, ctypes.c_void_p
            function.argtypes = [whole, whole, pointer, pointer, pointer, whole, pointer]
            function.restype = None
            return function
        return None

    def _source(self) -> str:
        def code(expression: Expr) -> str:
            numbers = {each: sympy.Float(each, 20) for each in expression.atoms(sympy.NumberSymbol)}
            return sympy.ccode(_as_products(expression.xreplace(numbers)), math_macros={})

        shared, results = sympy.cse(self._expressions)
        body = [f"const double {name} = {code(value)};" for name, value in shared]
        body += [
            f"results[{i} * rows * columns + at] = {code(each)};" for i, each in enumerate(results)
        ]
        values = (
            f"const double a{i + 2} = values[row * stride + {i}];" for i in range(self._count)
        )
        return _SOURCE.format(values=" ".join(values), body="\n      ".join(body))
