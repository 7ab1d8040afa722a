"""Proving that a comparison leaves a function continuous, by algebra on its equations.

Where a > b changes, a equals b. So put b for a, and simplify the function once for each result of
the comparison. If both give the same expression, nothing jumps. A failed proof costs only speed.
"""

import math
import operator
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ...._jax.jaxprs import Atom, Jaxpr, JaxprEqn, Literal, Var, type_of
from .unfold import COMPARISONS, is_float, is_threshold


class Symbol(NamedTuple):
    """An expression that is no number. Equal expressions get the same symbol."""

    number: int


Term = Symbol | float

_ZERO_AT_ZERO = set(
    "abs asin asinh atan atanh cbrt erf expm1 log1p neg sin sinh sqrt square tan tanh".split()  # noqa: SIM905
)
_ONE_AT_ZERO = {"cos", "cosh", "exp", "exp2"}
_ARITHMETIC = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "max": max,
    "min": min,
    "and": min,
    "or": max,
    "neg": operator.neg,
    "abs": abs,
    "not": lambda a: 1 - a,
}
_ELEMENTWISE = {
    *_ZERO_AT_ZERO,
    *_ONE_AT_ZERO,
    *_ARITHMETIC,
    *("div", "integer_pow", "log", "logistic", "pow", "rsqrt", "select_n"),
}
_TRUTH = {"lt": operator.lt, "le": operator.le, "gt": operator.gt, "ge": operator.ge}


def _keeps_values(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "broadcast_in_dim":
        return type_of(equation.invars[0]).shape == ()
    if name == "convert_element_type":
        return not is_float(equation.invars[0]) or is_float(equation.outvars[0])
    return name in ("copy", "copy_p", "stop_gradient")


def _identity(name: str, exponent: float, args: Sequence[Term]) -> Term | None:
    """The value of an elementwise operation, if a rule of algebra gives it."""
    a = args[0]
    b = args[-1]
    if math.inf in args and name != "select_n":
        return math.inf  # stands for anything singular, which no factor of zero removes
    if name == "select_n":
        return args[1 + int(a)] if isinstance(a, float) else b if len(set(args[1:])) == 1 else None
    if name in _ARITHMETIC and all(isinstance(arg, float) for arg in args):
        return float(_ARITHMETIC[name](*args))
    if name in ("pow", "integer_pow", "rsqrt") and a == 0:
        power = b if name == "pow" else exponent
        return 0.0 if isinstance(power, Symbol) or power > 0 else math.inf
    rules = {
        "add": b if a == 0 else a if b == 0 else None,
        "sub": 0.0 if a == b else a if b == 0 else None,
        "mul": 0.0 if 0 in args else b if a == 1 else a if b == 1 else None,
        "div": math.inf if b == 0 else 0.0 if a == 0 else 1.0 if a == b else None,
        "log": 0.0 if a == 1 else None,
    }
    if name in ("max", "min") and a == b:
        return a
    at_zero = 0.0 if name in _ZERO_AT_ZERO else 1.0 if name in _ONE_AT_ZERO else None
    return rules.get(name, at_zero if a == 0 else None)


class Algebra:
    """The expression of every variable in a flat jaxpr."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        self._symbols: dict[Hashable, Symbol] = {}
        self._terms: dict[Var, Term] = {}
        for variable in (*jaxpr.constvars, *jaxpr.invars):
            self._terms[variable] = self._symbol(variable)
        for equation in jaxpr.eqns:
            args = [self.term(atom) for atom in equation.invars]
            for index, variable in enumerate(equation.outvars):
                self._terms[variable] = self._applied(equation, args, index)

    def term(self, atom: Atom) -> Term:
        """The expression of a variable or a literal."""
        if not isinstance(atom, Literal):
            return self._terms[atom]
        is_number = not np.ndim(atom.val) and not np.iscomplexobj(atom.val)
        return float(atom.val) if is_number else self._symbol(id(atom))

    def _symbol(self, key: Hashable) -> Symbol:
        return self._symbols.setdefault(key, Symbol(len(self._symbols)))

    def _applied(self, equation: JaxprEqn, args: Sequence[Term], index: int = 0) -> Term:
        name = equation.primitive.name
        if _keeps_values(equation):
            return args[0]
        if name in _ELEMENTWISE:
            term = _identity(name, equation.params.get("y", -0.5), args)
            if term is not None:
                return term
        return self._symbol((name, tuple(sorted(equation.params.items())), tuple(args), index))

    def operands(self, equation: JaxprEqn) -> tuple[Term, Term]:
        """What a comparison or a `sign` compares."""
        terms = [self.term(atom) for atom in equation.invars]
        return terms[0], terms[1] if len(terms) > 1 else 0.0

    def is_continuous(self, a: Term, b: Term, comparisons: Sequence[JaxprEqn]) -> bool:
        """Whether the results are provably continuous where these comparisons of a and b change."""
        old, new = (a, b) if isinstance(a, Symbol) else (b, a)
        if isinstance(b, Symbol) and isinstance(a, Symbol) and a.number < b.number:
            old, new = b, a  # the later expression may contain the earlier one
        sides: dict[Var, list[Term]] = {}

        def read(atom: Atom) -> list[Term]:
            if isinstance(atom, Var) and atom in sides:
                return sides[atom]
            return [new if self.term(atom) == old else self.term(atom)] * 2

        for equation in (each for each in self.jaxpr.eqns if each.outvars):
            below, above = ([read(atom)[side] for atom in equation.invars] for side in (0, 1))
            name = equation.primitive.name
            result = equation.outvars[0]
            if any(equation is comparison for comparison in comparisons):
                signs = (-1, 1) if self.operands(equation)[0] == a else (1, -1)
                sides[result] = [
                    float(_TRUTH[name](s, 0) if name in COMPARISONS else s) for s in signs
                ]
            elif (name in _ELEMENTWISE or _keeps_values(equation)) and not is_threshold(equation):
                if self.term(result) != old:
                    sides[result] = [self._applied(equation, args) for args in (below, above)]
            elif _differ(below, above):
                return False  # it mixes elements, of which only one need be on its threshold
        return not _differ(*zip(*map(read, self.jaxpr.outvars), strict=True))


def _differ(below: Sequence[Term], above: Sequence[Term]) -> bool:
    return tuple(below) != tuple(above) or math.inf in below
