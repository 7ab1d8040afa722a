"""Single entries of a function that gives a long vector, without working out the others.

An edge reads one node of the history, at a time of its own. Evaluating the whole history for each
would cost edges times nodes. So the position is pushed back through the traced function, as far as
its operations act on single entries or merely rearrange them. Any other is computed whole.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._jax.jaxprs import Atom, Jaxpr, JaxprEqn, Literal, Var, type_of
from ..._jax.rows import take
from .interpret import dependents, equations_by_result, evaluate_equation, interpret, literal_value

_ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1 floor ge gt imag integer_pow
    le log log1p logistic lt max min mul ne neg not or pow real rem round rsqrt select_n sign sin
    sinh sqrt square stop_gradient sub tan tanh
    """.split()  # noqa: SIM905
)
_REARRANGING = frozenset(
    """
    broadcast_in_dim concatenate reshape rev slice split squeeze stack tile transpose unstack
    """.split()  # noqa: SIM905
)


def _without_calls(jaxpr: Jaxpr, values: Sequence[Array]) -> list[Array]:
    """Evaluate a jaxpr, with the calls of `jit` in it inlined."""

    def opened(equation: JaxprEqn, operands: list[Array]) -> list[Array] | None:
        if equation.primitive.name != "jit":
            return None
        inner = equation.params["jaxpr"]
        return _without_calls(getattr(inner, "jaxpr", inner), [*inner.consts, *operands])

    return interpret(jaxpr, values, opened)


def _size(atom: Atom) -> int:
    return math.prod(atom.aval.shape)  # pyright: ignore[reportAttributeAccessIssue]


def _positions(atom: Atom, first: int = 0) -> Array:
    """An array of the same shape that numbers its entries, from `first`."""
    return first + jnp.arange(_size(atom), dtype=jnp.int32).reshape(type_of(atom).shape)


class _ArrayBlock(NamedTuple):
    """A box-shaped part of an array."""

    starts: Sequence[Array]
    sizes: Sequence[int]

    def position_in(self, shape: Sequence[int], position: Array) -> Array:
        """Where the block's entry at `position` lies in the whole array, which has `shape`."""
        found = jnp.int32(0)
        stride = 1
        axes = list(zip(shape, self.starts, self.sizes, strict=True))
        for length, start, size in reversed(axes):
            # As in `lax.dynamic_slice`, a block that sticks out is moved back in.
            index = jnp.clip(start, 0, length - size).astype(jnp.int32) + position % size
            found = found + stride * index
            position = position // size
            stride = stride * length
        return found


class _LazyEvaluation:
    """One evaluation of a jaxpr whose only argument is the time. It computes on demand."""

    def __init__(self, jaxpr: Jaxpr, values: Sequence[Array]) -> None:
        self._jaxpr = jaxpr
        self._equations = equations_by_result(jaxpr)
        self._varying = dependents(jaxpr, jaxpr.invars)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        self._wholes: dict[Var, Array] = dict(zip(inputs, values, strict=True))
        self._entries: dict[tuple[Var, int], Array] = {}
        self._positions_seen: list[Array] = []

    def whole(self, atom: Atom) -> Array:
        """The whole array."""
        if isinstance(atom, Literal):
            return literal_value(atom)
        if atom not in self._wholes:
            equation = self._equations[atom]
            results = evaluate_equation(self._jaxpr, equation, self.whole)
            self._wholes.update(zip(equation.outvars, results, strict=True))
        return self._wholes[atom]

    def entry(self, atom: Atom, position: Array) -> Array:
        """The number at this position of the flattened array."""
        if _size(atom) == 1:
            return self.whole(atom).reshape(())
        # What doesn't depend on the time is computed once for all edges, so it may be whole.
        if isinstance(atom, Literal) or atom not in self._varying:
            return take(self.whole(atom).ravel(), position)

        key = atom, id(position)
        if key not in self._entries:
            self._positions_seen.append(position)  # kept alive, so that no other takes its id
            self._entries[key] = self._compute_entry(atom, position)
        return self._entries[key]

    def _compute_entry(self, result: Var, position: Array) -> Array:
        equation = self._equations[result]
        name = equation.primitive.name
        if name in _ELEMENTWISE:
            shape = type_of(result).shape
            operands = [
                self.entry(operand, _position_before_broadcast(operand, shape, position))
                for operand in equation.invars
            ]
            return equation.primitive.bind(*operands, **equation.params)
        if name in _REARRANGING:
            return self._rearranged_entry(equation, result, position)

        block = self._block_read_by(equation)
        if block is None:
            return take(self.whole(result).ravel(), position)
        source = equation.invars[0]
        return self.entry(source, block.position_in(type_of(source).shape, position))

    def _rearranged_entry(self, equation: JaxprEqn, result: Var, position: Array) -> Array:
        """Rearranging the operands' positions in their place shows where each entry came from."""
        operands = equation.invars
        firsts = list(accumulate(map(_size, operands), initial=0))
        origins = equation.primitive.bind(*map(_positions, operands, firsts), **equation.params)
        if isinstance(origins, list | tuple):
            origins = origins[equation.outvars.index(result)]
        origin = take(origins.ravel(), position)

        # The origin is traced, so every operand is read, and the one that holds it is selected.
        found = None
        for operand, first in zip(operands, firsts, strict=False):
            if _size(operand):
                own = self.entry(operand, jnp.clip(origin - first, 0, _size(operand) - 1))
                found = own if found is None else jnp.where(origin >= first, own, found)
        assert found is not None
        return found

    def _block_read_by(self, equation: JaxprEqn) -> _ArrayBlock | None:
        """The block, if the equation reads one block of an array."""
        name = equation.primitive.name
        params = equation.params
        if name == "dynamic_slice":
            starts = [self.whole(start) for start in equation.invars[1:]]
            return _ArrayBlock(starts, params["slice_sizes"])
        if name != "gather":
            return None

        source, indices = equation.invars
        reads_several = type_of(indices).ndim > 1
        may_fill = "FILL" in str(params["mode"])
        if reads_several or may_fill:
            return None
        indexed_axes = params["dimension_numbers"].start_index_map
        given = dict(zip(indexed_axes, self.whole(indices), strict=True))
        starts = [given.get(axis, jnp.int32(0)) for axis in range(type_of(source).ndim)]
        return _ArrayBlock(starts, params["slice_sizes"])


def _position_before_broadcast(operand: Atom, shape: tuple[int, ...], position: Array) -> Array:
    """The position in an operand that is broadcast to `shape`."""
    if _size(operand) in (1, math.prod(shape)):
        return position
    return take(jnp.broadcast_to(_positions(operand), shape).ravel(), position)


def entries_at(
    function: Callable[[Array], Array], times: Float[Array, "*n"], positions: Int[Array, "*n"]
) -> Float[Array, "*n"]:
    """`function(t)[position]` for each pair."""
    time = jax.ShapeDtypeStruct((), times.dtype)
    nested = jax.make_jaxpr(function)(time)
    flat = jax.make_jaxpr(lambda t: _without_calls(nested.jaxpr, [*nested.consts, t]))(time)
    (result,) = flat.jaxpr.outvars

    def entry(t: Array, position: Array) -> Array:
        return _LazyEvaluation(flat.jaxpr, [*flat.consts, t]).entry(result, position)

    return jax.vmap(entry)(times.ravel(), positions.ravel()).reshape(times.shape)
