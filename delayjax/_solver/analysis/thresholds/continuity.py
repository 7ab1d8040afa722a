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
    """Symbols are numbered in the order in which the jaxpr first computes them."""


Expression = Symbol | float

_SINGULAR = math.inf
"""Stands for any infinite or undefined value, which no factor of zero removes."""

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
    """Whether each element of the result equals the operand's, so that it has that expression."""
    name = equation.primitive.name
    if name == "broadcast_in_dim":
        return type_of(equation.invars[0]).shape == ()
    if name == "convert_element_type":
        return not is_float(equation.invars[0]) or is_float(equation.outvars[0])
    return name in ("copy", "copy_p", "stop_gradient")


def _simplify_select(which: Expression, cases: Sequence[Expression]) -> Expression | None:
    if isinstance(which, float):
        return cases[int(which)]
    return cases[-1] if len(set(cases)) == 1 else None


def _power_of_zero(exponent: Expression) -> float:
    """An exponent that is no number is taken to be positive."""
    return 0.0 if isinstance(exponent, Symbol) or exponent > 0 else _SINGULAR


def _simplify_unary(equation: JaxprEqn, a: Expression) -> Expression | None:
    name = equation.primitive.name
    if name == "log" and a == 1:
        return 0.0
    if a != 0:
        return None
    if name == "integer_pow":
        return _power_of_zero(equation.params["y"])
    if name == "rsqrt":
        return _SINGULAR
    if name in _ZERO_AT_ZERO:
        return 0.0
    return 1.0 if name in _ONE_AT_ZERO else None


def _simplify_binary(name: str, a: Expression, b: Expression) -> Expression | None:
    match name:
        case "add" if a == 0:
            return b
        case "sub" if a == b:
            return 0.0
        case "add" | "sub" if b == 0:
            return a
        case "mul" if a == 0 or b == 0:
            return 0.0
        case "mul" if a == 1:
            return b
        case "mul" if b == 1:
            return a
        case "div" if b == 0:
            return _SINGULAR
        case "div" if a == 0:
            return 0.0
        case "div" if a == b:
            return 1.0
        case "pow" if a == 0:
            return _power_of_zero(b)
        case "max" | "min" if a == b:
            return a
    return None


def _simplify(equation: JaxprEqn, args: Sequence[Expression]) -> Expression | None:
    """The value of an elementwise operation, if a rule of algebra gives it."""
    name = equation.primitive.name
    if name == "select_n":
        return _simplify_select(args[0], args[1:])
    if _SINGULAR in args:
        return _SINGULAR
    if name in _ARITHMETIC and all(isinstance(arg, float) for arg in args):
        return float(_ARITHMETIC[name](*args))
    if len(args) == 1:
        return _simplify_unary(equation, args[0])
    return _simplify_binary(name, args[0], args[1])


class _OneSidedLimits(NamedTuple):
    """A variable's expression on a threshold, as reached from each side."""

    below: Expression
    above: Expression

    @property
    def may_differ(self) -> bool:
        # Identity counts too, since a constant NaN is the same on both sides.
        are_same = self.below is self.above or self.below == self.above
        return not are_same or self.below == _SINGULAR


def _limits_of_comparison(name: str, is_reversed: bool) -> _OneSidedLimits:
    """The result of a comparison, or of `sign`, on each side."""

    def result(level: int) -> float:
        return float(_TRUTH[name](level, 0) if name in COMPARISONS else level)

    if is_reversed:
        return _OneSidedLimits(below=result(1), above=result(-1))
    return _OneSidedLimits(below=result(-1), above=result(1))


def _substitution(a: Expression, b: Expression) -> tuple[Expression, Expression]:
    """Which of two equal expressions is to be replaced, and by which."""
    if not isinstance(a, Symbol):
        return b, a
    if isinstance(b, Symbol) and a.number < b.number:
        return b, a  # the later expression may contain the earlier one
    return a, b


class Algebra:
    """The expression of every variable in a flat jaxpr."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        self._symbols: dict[Hashable, Symbol] = {}
        self._expressions: dict[Var, Expression] = {}
        for variable in (*jaxpr.constvars, *jaxpr.invars):
            self._expressions[variable] = self._symbol(variable)
        for equation in jaxpr.eqns:
            args = [self.expression(atom) for atom in equation.invars]
            for index, variable in enumerate(equation.outvars):
                self._expressions[variable] = self._applied(equation, args, index)

    def expression(self, atom: Atom) -> Expression:
        """The expression of a variable or a literal."""
        if not isinstance(atom, Literal):
            return self._expressions[atom]
        is_number = not np.ndim(atom.val) and not np.iscomplexobj(atom.val)
        return float(atom.val) if is_number else self._symbol(id(atom))

    def _symbol(self, key: Hashable) -> Symbol:
        return self._symbols.setdefault(key, Symbol(len(self._symbols)))

    def _applied(
        self, equation: JaxprEqn, args: Sequence[Expression], index: int = 0
    ) -> Expression:
        """The expression of an equation's result number `index`, for these operands."""
        name = equation.primitive.name
        if _keeps_values(equation):
            return args[0]
        if name in _ELEMENTWISE:
            simplified = _simplify(equation, args)
            if simplified is not None:
                return simplified
        params = tuple(sorted(equation.params.items()))
        return self._symbol((name, params, tuple(args), index))

    def operands(self, equation: JaxprEqn) -> tuple[Expression, Expression]:
        """What a comparison compares. A `sign` compares its operand with zero."""
        left = self.expression(equation.invars[0])
        right = self.expression(equation.invars[1]) if len(equation.invars) > 1 else 0.0
        return left, right

    def is_continuous(self, comparisons: Sequence[JaxprEqn]) -> bool:
        """Whether the results are provably continuous where these comparisons change together."""
        left, right = self.operands(comparisons[0])
        old, new = _substitution(left, right)
        limits: dict[Var, _OneSidedLimits] = {}

        def limits_of(atom: Atom) -> _OneSidedLimits:
            if isinstance(atom, Var) and atom in limits:
                return limits[atom]
            expression = self.expression(atom)
            substituted = new if expression == old else expression
            return _OneSidedLimits(substituted, substituted)

        for equation in self.jaxpr.eqns:
            if not equation.outvars:
                continue
            name = equation.primitive.name
            result = equation.outvars[0]
            args = [limits_of(atom) for atom in equation.invars]
            is_elementwise = name in _ELEMENTWISE or _keeps_values(equation)

            if any(equation is comparison for comparison in comparisons):
                own_left, _ = self.operands(equation)
                limits[result] = _limits_of_comparison(name, is_reversed=own_left != left)
            elif is_elementwise and not is_threshold(equation):
                if self.expression(result) != old:  # else `limits_of` substitutes for it
                    limits[result] = _OneSidedLimits(
                        below=self._applied(equation, [arg.below for arg in args]),
                        above=self._applied(equation, [arg.above for arg in args]),
                    )
            elif any(arg.may_differ for arg in args):
                return False  # it mixes elements, of which only one need be on its threshold
        return not any(limits_of(atom).may_differ for atom in self.jaxpr.outvars)
