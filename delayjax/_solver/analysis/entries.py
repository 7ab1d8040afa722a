"""Single entries of a function that gives a long vector, without working out the others.

An edge reads one node of the history, at a time of its own. Evaluating the whole history for each
would cost edges times nodes. So the position is pushed back through the traced function, as far as
its operations act on single entries or merely move them. Any other operation is computed whole.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._jax.jaxprs import (
    Atom,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    eval_jaxpr,
    rebuild,
    type_of,
    variables,
)
from ..._jax.rows import take
from .thresholds.unfold import interpret

_ON_ENTRIES = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1 floor ge gt imag integer_pow
    le log log1p logistic lt max min mul ne neg not or pow real rem round rsqrt select_n sign sin
    sinh sqrt square stop_gradient sub tan tanh
    """.split()  # noqa: SIM905
)
_MOVING = frozenset(
    """
    broadcast_in_dim concatenate reshape rev slice split squeeze stack tile transpose unstack
    """.split()  # noqa: SIM905
)


def _without_calls(jaxpr: Jaxpr, values: Sequence[Array]) -> list[Array]:
    def opened(equation: JaxprEqn, operands: list[Array]) -> list[Array] | None:
        if equation.primitive.name != "jit":
            return None
        inner = equation.params["jaxpr"]
        return _without_calls(getattr(inner, "jaxpr", inner), [*inner.consts, *operands])

    return interpret(jaxpr, values, opened)


def _size(atom: Atom) -> int:
    return math.prod(atom.aval.shape)  # pyright: ignore[reportAttributeAccessIssue]


def _positions(atom: Atom, first: int = 0) -> Array:
    return first + jnp.arange(_size(atom), dtype=jnp.int32).reshape(type_of(atom).shape)


class _Walk:
    """One evaluation of a jaxpr whose only argument is the time."""

    def __init__(self, jaxpr: Jaxpr, values: Sequence[Array]) -> None:
        self.wholes: dict[Var, Array] = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True)
        )
        self.entries: dict[tuple[Var, int], tuple[Array, Array]] = {}
        self.jaxpr = jaxpr
        self.varying = set(jaxpr.invars)
        self.makers = {result: equation for equation in jaxpr.eqns for result in equation.outvars}
        for equation in jaxpr.eqns:
            if not self.varying.isdisjoint(variables(equation.invars)):
                self.varying.update(equation.outvars)

    def whole(self, atom: Atom) -> Array:
        if isinstance(atom, Literal):
            return jnp.asarray(atom.val, type_of(atom).dtype)
        if atom not in self.wholes:
            equation = self.makers[atom]
            inputs = list(dict.fromkeys(variables(equation.invars)))
            alone = rebuild(self.jaxpr, inputs, equation.outvars, [equation])
            results = eval_jaxpr(alone, [], *map(self.whole, inputs))
            self.wholes.update(zip(equation.outvars, results, strict=True))
        return self.wholes[atom]

    def entry(self, atom: Atom, position: Array) -> Array:
        """The number at this position of the flattened array."""
        if _size(atom) == 1:
            return self.whole(atom).reshape(())
        if isinstance(atom, Literal) or atom not in self.varying:
            return take(self.whole(atom).ravel(), position)
        if (key := (atom, id(position))) not in self.entries:
            # The position is kept too, so that no other takes over its id.
            self.entries[key] = self._computed(atom, position), position
        return self.entries[key][0]

    def _computed(self, result: Var, position: Array) -> Array:
        equation = self.makers[result]
        name = equation.primitive.name
        shape = type_of(result).shape
        if name in _ON_ENTRIES:
            operands = [self.entry(a, _broadcast(a, shape, position)) for a in equation.invars]
            return equation.primitive.bind(*operands, **equation.params)
        if name in _MOVING:
            return self._moved(equation, result, position)
        if (window := self._window(equation)) is not None:
            source = equation.invars[0]
            return self.entry(source, _in_window(type_of(source).shape, *window, position))
        return take(self.whole(result).ravel(), position)

    def _moved(self, equation: JaxprEqn, result: Var, position: Array) -> Array:
        """Moving the operands' positions in their place shows where each entry came from."""
        operands = equation.invars
        firsts = list(accumulate(map(_size, operands), initial=0))
        moved = equation.primitive.bind(*map(_positions, operands, firsts), **equation.params)
        moved = moved[equation.outvars.index(result)] if isinstance(moved, list | tuple) else moved
        origin = take(moved.ravel(), position)
        found = None
        for atom, first in zip(operands, firsts, strict=False):
            if _size(atom):
                own = self.entry(atom, jnp.clip(origin - first, 0, _size(atom) - 1))
                found = own if found is None else jnp.where(origin >= first, own, found)
        assert found is not None
        return found

    def _window(self, equation: JaxprEqn) -> tuple[list[Array], Sequence[int]] | None:
        """The start and the sizes, if the equation reads one block of an array."""
        name = equation.primitive.name
        params = equation.params
        source, *starts = equation.invars
        if name == "dynamic_slice":
            return [*map(self.whole, starts)], params["slice_sizes"]
        if name != "gather" or type_of(starts[0]).ndim > 1 or "FILL" in str(params["mode"]):
            return None
        given = dict(
            zip(params["dimension_numbers"].start_index_map, self.whole(starts[0]), strict=True)
        )
        return [given.get(axis, jnp.int32(0)) for axis in range(type_of(source).ndim)], params[
            "slice_sizes"
        ]


def _broadcast(operand: Atom, shape: tuple[int, ...], position: Array) -> Array:
    """The position in an operand that is broadcast to `shape`."""
    if _size(operand) in (1, math.prod(shape)):
        return position
    return take(jnp.broadcast_to(_positions(operand), shape).ravel(), position)


def _in_window(
    shape: Sequence[int], starts: Sequence[Array], sizes: Sequence[int], position: Array
) -> Array:
    """The position in an array, of an entry of one of its blocks."""
    found = jnp.int32(0)
    stride = 1
    for length, start, size in reversed([*zip(shape, starts, sizes, strict=True)]):
        index = jnp.clip(start, 0, length - size).astype(jnp.int32) + position % size
        found = found + stride * index
        position = position // size
        stride = stride * length
    return found


def entries_at(
    function: Callable[[Array], Array], times: Float[Array, "*n"], positions: Int[Array, "*n"]
) -> Float[Array, "*n"]:
    """`function(t)[position]` for each pair."""
    time = jax.ShapeDtypeStruct((), times.dtype)
    nested = jax.make_jaxpr(function)(time)
    closed = jax.make_jaxpr(lambda t: _without_calls(nested.jaxpr, [*nested.consts, t]))(time)

    def entry(t: Array, position: Array) -> Array:
        return _Walk(closed.jaxpr, [*closed.consts, t]).entry(closed.jaxpr.outvars[0], position)

    return jax.vmap(entry)(times.ravel(), positions.ravel()).reshape(times.shape)
