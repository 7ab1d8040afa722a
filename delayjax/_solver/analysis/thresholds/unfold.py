"""Opening the calls and branches that hold thresholds, to get one flat list of equations."""

from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...._jax.jaxprs import (
    Atom,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    jaxprs_in_params,
    type_of,
    types_of,
    variables,
)
from ...._model.signal import SKIPPED_SCOPE
from ..interpret import equations_by_result, interpret

COMPARISONS = {"lt": lax.lt, "le": lax.le, "gt": lax.gt, "ge": lax.ge}
ROUNDINGS = {"floor", "ceil", "round", "convert_element_type"}
"""The last counts only where it makes integers of floats."""
LOOPS = {"scan", "while"}
UNREACHABLE = {"argmax", "argmin", "argsort", "copysign", "digitize", "searchsorted", "signbit"}
"""Operations and functions of JAX that jump, but have no level that could be followed."""

_OPENED = set("_where _piecewise ceil fix floor heaviside rint round select sign trunc".split())  # noqa: SIM905
"""JAX's own compiled functions that jump. Its others, `interp` say, count as continuous."""
_CONTAINERS = {"jit", "checkpoint", "remat2", "cond", *LOOPS}
"""The operations that hold more of the user's own code."""
_JAX_SOURCE = str(Path(jax.__file__).parent)
_AS_ROUNDINGS: dict[str, Callable[[Array, Array], list[Array]]] = {
    "floor_divide": lambda a, b: [jnp.floor(a / b)],
    "remainder": lambda a, b: [a - b * jnp.floor(a / b)],
    "rem": lambda a, b: [a - b * (a / b).astype(int).astype(a.dtype)],
}
"""Operations that jump, written with a rounding whose level can be followed."""
_DEEPEST_COMPARISON = 8
"""Through how many operations two variables are traced back, to show that they are equal."""


def is_float(atom: Atom) -> bool:
    """Whether a variable holds real floats."""
    return jnp.issubdtype(getattr(atom.aval, "dtype", int), jnp.floating)


def is_inexact(atom: Atom) -> bool:
    """Whether it holds real or complex floats."""
    return jnp.issubdtype(getattr(atom.aval, "dtype", int), jnp.inexact)


def name_of(equation: JaxprEqn) -> str:
    """The operation; for a call of one of JAX's own functions, that function."""
    if equation.primitive.name != "jit":
        return equation.primitive.name
    source = next(jaxprs_in_params(equation.params)).debug_info.func_src_info
    return equation.params["name"] if _JAX_SOURCE in str(source) else "jit"


def is_threshold(equation: JaxprEqn) -> bool:
    """Whether the operation is of a kind that jumps, whatever its operands depend on."""
    name = equation.primitive.name
    if name == "convert_element_type":
        to_integer = jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
        return is_float(equation.invars[0]) and to_integer
    jumps = name in COMPARISONS or name in ROUNDINGS or name == "sign"
    return jumps and is_float(equation.invars[0])


def is_examined(equation: JaxprEqn) -> bool:
    """Whether to look inside. A function with a derivative rule of its own is taken at its word."""
    name = name_of(equation)
    if name not in _OPENED and name not in _CONTAINERS:
        return False
    is_call = bool(list(jaxprs_in_params(equation.params)))
    return is_call and SKIPPED_SCOPE not in str(equation.source_info.name_stack)


def _inside_may_jump(equation: JaxprEqn) -> bool:
    return any(map(may_jump, jaxprs_in_params(equation.params)))


def may_jump(jaxpr: Jaxpr) -> bool:
    """A quick test that lets smooth functions skip all the rest."""
    absolute_values = {each.outvars[0] for each in jaxpr.eqns if each.primitive.name == "abs"}
    for equation in jaxpr.eqns:
        name = name_of(equation)
        if is_threshold(equation) or name in UNREACHABLE or name in _AS_ROUNDINGS:
            return True
        if name == "div" and not absolute_values.isdisjoint(variables(equation.invars)):
            return True  # it may be x / abs(x)
        if is_examined(equation) and _inside_may_jump(equation):
            return True
    return False


def _are_equal(
    equations: dict[Var, JaxprEqn], one: Atom, other: Atom, depth: int = _DEEPEST_COMPARISON
) -> bool:
    """Whether two variables are computed in the same way."""
    if isinstance(one, Literal) or isinstance(other, Literal):
        return isinstance(one, Literal) and isinstance(other, Literal) and one.val == other.val
    if one is other:
        return True

    first = equations.get(one)
    second = equations.get(other)
    # Arguments have no equation, and two results of one equation are different things.
    if first is None or second is None or first is second or depth == 0:
        return False
    if first.primitive != second.primitive or first.params != second.params:
        return False
    operands = zip(first.invars, second.invars, strict=False)
    return all(_are_equal(equations, a, b, depth - 1) for a, b in operands)


def _is_absolute_value_of(equations: dict[Var, JaxprEqn], candidate: Atom, value: Atom) -> bool:
    """Whether `candidate` is computed as `abs(value)`, for a real value."""
    if not (isinstance(candidate, Var) and is_float(value)):
        return False
    equation = equations.get(candidate)
    if equation is None or equation.primitive.name != "abs":
        return False
    return _are_equal(equations, value, equation.invars[0])


def _as_sign(
    equations: dict[Var, JaxprEqn], division: JaxprEqn, operands: list[Array]
) -> list[Array] | None:
    """x / abs(x) or abs(x) / x as sign(x), or None for any other division."""
    numerator, denominator = division.invars
    if _is_absolute_value_of(equations, denominator, numerator):
        return [lax.sign(operands[0])]
    if _is_absolute_value_of(equations, numerator, denominator):
        return [lax.sign(operands[1])]
    return None


def _as_rounding(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    result = type_of(equation.outvars[0])
    a, b = [jnp.broadcast_to(operand, result.shape).astype(result.dtype) for operand in operands]
    return _AS_ROUNDINGS[name_of(equation)](a, b)


def _as_selection(conditional: JaxprEqn, operands: list[Array]) -> list[Array] | None:
    """A `cond` that holds thresholds, as a selection among the results of all its branches."""
    chooses_platform = conditional.params.get("branches_platforms")
    if chooses_platform or not _inside_may_jump(conditional):
        return None
    which, *args = operands
    branches = [_evaluate_unfolded(branch, *args) for branch in conditional.params["branches"]]
    return [lax.select_n(which, *cases) for cases in zip(*branches, strict=True)]


def _evaluate_unfolded(maybe_closed: Jaxpr, *args: Array) -> list[Array]:
    """Evaluate a jaxpr, with or without constants, so that tracing this unfolds it."""
    jaxpr = getattr(maybe_closed, "jaxpr", maybe_closed)
    constants = getattr(maybe_closed, "consts", ())
    equations = equations_by_result(jaxpr)

    def replace(equation: JaxprEqn, operands: list[Array]) -> Sequence[Array] | None:
        name = name_of(equation)
        if name in _AS_ROUNDINGS and is_float(equation.outvars[0]):
            return _as_rounding(equation, operands)
        if name == "div":
            return _as_sign(equations, equation, operands)
        if name in LOOPS or not is_examined(equation):
            return None
        if name == "cond":
            return _as_selection(equation, operands)
        return _evaluate_unfolded(equation.params["jaxpr"], *operands)

    return interpret(jaxpr, [*constants, *args], replace)


def unfold(jaxpr: Jaxpr) -> tuple[Jaxpr, Sequence[Array]]:
    """The same function with its calls and branches opened, and its constants."""
    types = types_of(jaxpr.invars)
    closed = jax.make_jaxpr(lambda *args: _evaluate_unfolded(jaxpr, *args))(*types)
    return closed.jaxpr, closed.consts
