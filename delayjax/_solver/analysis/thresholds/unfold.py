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
    eval_jaxpr,
    jaxprs_in_params,
    rebuild,
    type_of,
    types_of,
    variables,
)
from ...._model.signal import SKIPPED_SCOPE

COMPARISONS = {"lt": lax.lt, "le": lax.le, "gt": lax.gt, "ge": lax.ge}
ROUNDINGS = {"floor", "ceil", "round", "convert_element_type"}
UNREACHABLE = {"argmax", "argmin", "argsort", "copysign", "digitize", "searchsorted", "signbit"}
"""Operations and functions of JAX that jump, but have no level that could be followed."""

_OPENED = set("_where _piecewise ceil fix floor heaviside rint round select sign trunc".split())  # noqa: SIM905
"""JAX's own compiled functions that jump. Its others, `interp` say, count as continuous."""
_JAX_SOURCE = str(Path(jax.__file__).parent)
_AS_ROUNDINGS: dict[str, Callable[[Array, Array], list[Array]]] = {
    "floor_divide": lambda a, b: [jnp.floor(a / b)],
    "remainder": lambda a, b: [a - b * jnp.floor(a / b)],
    "rem": lambda a, b: [a - b * (a / b).astype(int).astype(a.dtype)],
}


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
        return is_float(equation.invars[0]) and jnp.issubdtype(
            equation.params["new_dtype"], jnp.integer
        )
    return (name in COMPARISONS or name in ROUNDINGS or name == "sign") and is_float(
        equation.invars[0]
    )


def is_examined(equation: JaxprEqn) -> bool:
    """Whether to look inside. A function with a derivative rule of its own is taken at its word."""
    opened = name_of(equation) in (*_OPENED, "jit", "checkpoint", "remat2", "cond", "scan", "while")
    is_call = any(True for _ in jaxprs_in_params(equation.params))
    return is_call and opened and SKIPPED_SCOPE not in str(equation.source_info.name_stack)


def may_jump(jaxpr: Jaxpr) -> bool:
    """A quick test that lets smooth functions skip all the rest."""
    absolutes = {e.outvars[0] for e in jaxpr.eqns if e.primitive.name == "abs"}
    return any(
        is_threshold(equation)
        or name_of(equation) in (*UNREACHABLE, *_AS_ROUNDINGS)
        or (
            equation.primitive.name == "div"
            and not absolutes.isdisjoint(variables(equation.invars))
        )
        or (is_examined(equation) and any(map(may_jump, jaxprs_in_params(equation.params))))
        for equation in jaxpr.eqns
    )


def interpret(
    jaxpr: Jaxpr,
    values: Sequence[Array],
    special: Callable[[JaxprEqn, list[Array]], Sequence[Array] | None],
) -> list[Array]:
    """Evaluate a jaxpr on its constants and arguments. `special` may stand in for any equation."""
    known: dict[Var, Array] = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

    def read(atom: Atom) -> Array:
        return (
            jnp.asarray(atom.val, type_of(atom).dtype) if isinstance(atom, Literal) else known[atom]
        )

    for equation in jaxpr.eqns:
        results = special(equation, [read(atom) for atom in equation.invars])
        if results is None:
            inputs = list(dict.fromkeys(variables(equation.invars)))
            alone = rebuild(jaxpr, inputs, equation.outvars, [equation])
            results = eval_jaxpr(alone, [], *map(read, inputs))
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _are_equal(makers: dict[Var, JaxprEqn], one: Atom, other: Atom, depth: int = 8) -> bool:
    """Whether two variables are worked out in the same way."""
    if isinstance(one, Literal) or isinstance(other, Literal):
        return isinstance(one, Literal) and isinstance(other, Literal) and one.val == other.val
    first = makers.get(one)
    second = makers.get(other)
    if one is other or first is None or second is None or first is second or not depth:
        return one is other
    pairs = zip(first.invars, second.invars, strict=False)
    alike = (first.primitive, first.params) == (second.primitive, second.params)
    return alike and all(_are_equal(makers, a, b, depth - 1) for a, b in pairs)


def _unfolded(closed: Jaxpr, *args: Array) -> list[Array]:
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = getattr(closed, "consts", ())
    makers = {variable: equation for equation in jaxpr.eqns for variable in equation.outvars}

    def is_sign(one: Atom, other: Atom) -> bool:
        maker = makers.get(other) if isinstance(other, Var) and is_float(one) else None
        is_absolute = maker is not None and maker.primitive.name == "abs"
        return is_absolute and _are_equal(makers, one, maker.invars[0])  # pyright: ignore[reportOptionalMemberAccess]

    def special(equation: JaxprEqn, operands: list[Array]) -> Sequence[Array] | None:
        name = name_of(equation)
        atoms = equation.invars
        params = equation.params
        if name in _AS_ROUNDINGS and is_float(equation.outvars[0]):
            dtype = type_of(equation.outvars[0]).dtype
            shape = type_of(equation.outvars[0]).shape
            return _AS_ROUNDINGS[name](
                *(jnp.broadcast_to(a, shape).astype(dtype) for a in operands)
            )
        if name == "div" and (is_sign(*atoms) or is_sign(*atoms[::-1])):  # x / abs(x)
            return [lax.sign(operands[0 if is_sign(*atoms) else 1])]
        if not is_examined(equation) or name in ("scan", "while"):
            return None
        if name != "cond":
            return _unfolded(params["jaxpr"], *operands)
        if not any(map(may_jump, jaxprs_in_params(params))) or params.get("branches_platforms"):
            return None
        branches = [_unfolded(branch, *operands[1:]) for branch in params["branches"]]
        return [lax.select_n(operands[0], *cases) for cases in zip(*branches, strict=True)]

    return interpret(jaxpr, [*constants, *args], special)


def unfold(jaxpr: Jaxpr) -> tuple[Jaxpr, Sequence[Array]]:
    """The same function with its calls and branches opened, and its constants."""
    types = types_of(jaxpr.invars)
    closed = jax.make_jaxpr(lambda *args: _unfolded(jaxpr, *args))(*types)
    return closed.jaxpr, closed.consts
