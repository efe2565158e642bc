"""The symbolic model: what happens on one site."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from types import MappingProxyType
from typing import Any

import sympy

from fe_refuge.case.expression import FUNCTIONS, MAX_POWER
from fe_refuge.model.hamiltonian import jumps_in, of_jumps
from fe_refuge.model.symbols import Expr, P, Q, as_text, names_in, q, symbolic
from fe_refuge.support.errors import InputError

type Defaults = Mapping[str, float | None] | Iterable[str]

_SIDE = r"\s*(?:(0|∅)|(\d{0,3})\s*\*?\s*([A-Za-z]))\s*"
_REACTION = re.compile(f"{_SIDE}(?:->|→){_SIDE}")


@dataclass(frozen=True)
class Reaction:
    """mA → kA, which fires at the rate c n(n − 1)...(n − m + 1) / K^(m − 1)."""

    reactants: int
    products: int
    coefficient: Expr


@dataclass(frozen=True, eq=False)
class Model:
    """Births and deaths on one site. Build one with a `from_` method.

    Rates are text or SymPy expressions. `parameters` maps each parameter to its default,
    or to None if every case must give it.
    """

    hamiltonian: Expr
    """h(Q, P), in the variables in which migration is linear."""
    parameters: Mapping[str, float | None]
    summary: str = ""
    jumps: Mapping[int, Expr] = field(default_factory=dict)
    """w_r(q) for each step r. Empty if only the Hamiltonian is known."""
    reactions: tuple[Reaction, ...] = ()
    floor: float = 0.0
    """Below this density, `hamiltonian` holds singular rates per head constant."""

    @classmethod
    def from_jumps(
        cls, jumps: Mapping[Any, Any], parameters: Defaults = (), summary: str = ""
    ) -> "Model":
        """A site with n individuals jumps to n + r at the rate K w_r(q), where q = n/K."""
        defaults = _defaults(parameters, reserved=("q",))
        steps = [(_step(key), symbolic(rate, {"q": q}, defaults)) for key, rate in jumps.items()]
        rates = _add_up(steps)
        return cls(of_jumps(rates), defaults, summary, rates)

    @classmethod
    def from_reactions(
        cls, reactions: Mapping[str, Any], parameters: Defaults = (), summary: str = ""
    ) -> "Model":
        """Mass action: `{"2A -> 0": c}` is the jump −2 with w = c q²."""
        defaults = _defaults(parameters, reserved=("q",))
        parsed = tuple(
            Reaction(*counts, symbolic(coefficient, {}, defaults))
            for counts, coefficient in zip(_counts(reactions), reactions.values(), strict=True)
        )
        rates = _add_up(
            (each.products - each.reactants, each.coefficient * q**each.reactants)
            for each in parsed
        )
        return cls(of_jumps(rates), defaults, summary, rates, parsed)

    @classmethod
    def from_hamiltonian(
        cls, hamiltonian: Any, parameters: Defaults = (), summary: str = ""
    ) -> "Model":
        """H(Q, P), to which migration adds −D ∇Q·∇P. The density is Q and the momentum P.

        Lower-case q and p are the same, except that Σ w_r(q) (exp(r p) − 1) is taken as
        the jumps that it describes.
        """
        defaults = _defaults(parameters, reserved=("Q", "P"))
        lower = not names_in(hamiltonian) & {"Q", "P"}
        variables = {"q": Q, "p": P} if lower else {"Q": Q, "P": P}
        h = symbolic(hamiltonian, variables, _defaults(defaults, reserved=tuple(variables)))
        if not (h.has(P) and h.has(Q)) or sympy.simplify(h.xreplace({P: sympy.S.Zero})) != 0:
            raise InputError(
                f"The Hamiltonian '{hamiltonian}' must depend on Q and P, and vanish at P = 0, "
                "or probability is not conserved. Check its terms."
            )
        if lower and h.has(sympy.exp):
            if jumps := jumps_in(h.xreplace({Q: q})):
                return cls.from_jumps(jumps, defaults, summary)
            if any(each.has(P) for each in h.atoms(sympy.exp)):
                raise InputError(
                    f"'{hamiltonian}' has exp(p), but is no sum of jumps. Use Model.from_jumps, "
                    "or write it in Q = q exp(-p) and P = exp(p) - 1."
                )
        return cls(h, defaults, summary)

    @property
    def counts_itself(self) -> bool:
        """Whether its rates are given as jumps, which have n² where reactions have n(n − 1)."""
        return bool(self.jumps) and not self.reactions

    def __str__(self) -> str:
        if self.reactions:
            return "reactions " + ", ".join(
                f"{_side(each.reactants)} -> {_side(each.products)} at {as_text(each.coefficient)}"
                for each in self.reactions
            )
        if self.jumps:
            rates = (f"{step:+d} at {as_text(rate)}" for step, rate in self.jumps.items())
            return "jumps " + ", ".join(rates)
        return f"H = {as_text(self.hamiltonian)}"


def _defaults(parameters: Defaults, reserved: tuple[str, ...]) -> Mapping[str, float | None]:
    given = dict(parameters) if isinstance(parameters, Mapping) else dict.fromkeys(parameters or ())
    for name, value in given.items():
        if not isinstance(name, str) or not name.isidentifier() or name in (*reserved, *FUNCTIONS):
            raise InputError(
                f"{name!r} cannot name a parameter. Use letters, digits and '_', and none of "
                f"{', '.join((*reserved, *FUNCTIONS))}."
            )
        if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"The default of '{name}' must be a finite number, not {value!r}.")
    return MappingProxyType({k: None if v is None else float(v) for k, v in given.items()})


def _step(key: object) -> int:
    text = str(key).strip().replace("−", "-")
    if not re.fullmatch(r"[-+]?[0-9]{1,3}", text) or not 0 < abs(int(text)) <= MAX_POWER:
        raise InputError(
            f"The jump {key!r} must be a whole number of individuals, not zero and at most "
            f'{MAX_POWER} in size, as in "+1" or "-2".'
        )
    return int(text)


def _counts(reactions: Iterable[str]) -> list[tuple[int, int]]:
    """The numbers of individuals before and after each reaction."""
    counts, letters = [], set()
    for text in reactions:
        match = _REACTION.fullmatch(str(text))
        if match is None:
            raise InputError(f'Cannot read the reaction {text!r}. Write it as in "2A -> 0".')
        before, after = (0 if match[i] else int(match[i + 1] or 1) for i in (1, 4))
        letters |= {match[3], match[6]} - {None}
        if before == after or max(before, after) > MAX_POWER or len(letters) > 1:
            raise InputError(
                f"The reaction {text!r} must change the number of individuals of the one "
                f"species, and involve at most {MAX_POWER}."
            )
        counts.append((before, after))
    return counts


def _add_up(rates: Iterable[tuple[int, Expr]]) -> Mapping[int, Expr]:
    sums: dict[int, Expr] = {}
    for step, rate in rates:
        sums[step] = sums.get(step, 0) + rate
    if not sums:
        raise InputError("The model has no jumps or reactions. Give at least a birth and a death.")
    return MappingProxyType(sums)


def _side(count: int) -> str:
    return {0: "0", 1: "A"}.get(count, f"{count}A")
