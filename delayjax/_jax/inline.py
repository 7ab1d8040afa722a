"""Plain loops for operations that XLA would hand to a library, which a kernel can't call.

Workaround (JAX 0.10 to 0.12; test_a_library_call_in_a_kernel_still_fails): XLA refuses to compile
such a kernel or, in 0.12, silently runs its operations one by one. Scatters need no stand-in from
0.12 on.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array

Node = TypeVar("Node")

_LIBRARY_SIZE = 4096
"""From this many numbers on, JAX 0.10 gives a sum, a maximum or a minimum to a library."""
_MOST_PRODUCTS = 2**17
"""A matrix product of more multiplications is left to the library, and so gives up the kernel."""
_MOST_UPDATES = 2**14
"""The same for the windows of a scatter."""


def _sum(x: Array, axes: Sequence[int]) -> Array:
    # XLA recognises a sum by its plain addition, so this one is disguised as a subtraction.
    return lax.reduce(x, x.dtype.type(0), lambda a, b: a - (-b), tuple(axes))


def _extreme(beats: Callable, start: float, x: Array, axes: Sequence[int]) -> Array:
    """The maximum or the minimum, by a selection that XLA doesn't recognise. NaN propagates."""

    def keep(a: Array, b: Array) -> Array:
        is_nan = a != a
        return lax.select(beats(a, b) | is_nan, a, b)

    return lax.reduce(x, x.dtype.type(start), keep, tuple(axes))


_REDUCTIONS = {
    "reduce_sum": _sum,
    "reduce_max": partial(_extreme, operator.gt, -math.inf),
    "reduce_min": partial(_extreme, operator.lt, math.inf),
}
_SCATTERS = {"scatter": lax.scatter, "scatter-add": lax.scatter_add}
_REPLACED = {"dot_general", *_REDUCTIONS, *_SCATTERS}


def _contract(numbers: lax.DotDimensionNumbers, left: Array, right: Array) -> Array:
    """`lax.dot_general` as products and a sum."""
    (left_summed, right_summed), (left_batch, right_batch) = numbers

    def arranged(x: Array, batch: Sequence[int], summed: Sequence[int]) -> tuple[Array, int]:
        """`x` with its batch axes first and its summed ones last; and how many lie between."""
        kept = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        return jnp.transpose(x, (*batch, *kept, *summed)), len(kept)

    left, left_kept = arranged(left, left_batch, left_summed)
    right, right_kept = arranged(right, right_batch, right_summed)

    # The axes of the products are the batch's, those kept of each side, and the summed ones.
    first_left = len(left_batch)
    first_right = first_left + left_kept
    first_summed = first_right + right_kept
    left = lax.expand_dims(left, range(first_right, first_summed))
    right = lax.expand_dims(right, range(first_left, first_right))
    products = left * right
    return _sum(products, range(first_summed, products.ndim))


def _without_batching(
    numbers: lax.ScatterDimensionNumbers, indices: Array
) -> tuple[lax.ScatterDimensionNumbers, Array]:
    """The same scatter, with the position on each batch axis as one more index."""
    shape = *indices.shape[:-1], 1
    positions = [
        lax.broadcasted_iota(indices.dtype, shape, axis)
        for axis in numbers.scatter_indices_batching_dims
    ]

    batch_axes = numbers.operand_batching_dims
    unbatched = lax.ScatterDimensionNumbers(
        update_window_dims=numbers.update_window_dims,
        inserted_window_dims=tuple(sorted((*numbers.inserted_window_dims, *batch_axes))),
        scatter_dims_to_operand_dims=(*numbers.scatter_dims_to_operand_dims, *batch_axes),
    )
    return unbatched, jnp.concatenate([indices, *positions], axis=-1)


def _scatter_in_turn(
    scatter: Callable, params: dict, table: Array, indices: Array, updates: Array
) -> Array:
    """A scatter as a loop over its windows."""
    numbers, indices = _without_batching(params["dimension_numbers"], indices)

    # List the windows, and their indices, along one first axis.
    window_axes = numbers.update_window_dims
    window_shape = [updates.shape[axis] for axis in window_axes]
    other_axes = [axis for axis in range(updates.ndim) if axis not in window_axes]
    windows = jnp.transpose(updates, (*other_axes, *window_axes)).reshape(-1, *window_shape)
    indices = indices.reshape(len(windows), -1)
    of_one_window = numbers._replace(update_window_dims=tuple(range(len(window_axes))))

    def update(table: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        index, window = item
        return scatter(table, index, window, of_one_window, mode=params["mode"]), None

    table, _ = lax.scan(update, table, (indices, windows))
    return table


def _avals(atoms: Sequence) -> list[jax.ShapeDtypeStruct]:
    """The abstract values. Unlike `jaxprs.types_of`, they say which types are weak."""
    return [atom.aval for atom in atoms]


def count_windows(scatter: JaxprEqn) -> int:
    """How many places a scatter updates."""
    _table, indices, _updates = _avals(scatter.invars)
    return math.prod(indices.shape[:-1])


def _inline_form(equation: JaxprEqn) -> Callable[..., Array] | None:
    """What to compute in a kernel in place of this operation, if it needs and has a stand-in."""
    name = equation.primitive.name
    params = equation.params
    if name not in _REPLACED:
        return None

    if name in _SCATTERS:
        if 1 < count_windows(equation) <= _MOST_UPDATES:
            return partial(_scatter_in_turn, _SCATTERS[name], params)
        return None

    operands = _avals(equation.invars)
    (result,) = _avals(equation.outvars)
    if not jnp.issubdtype(result.dtype, jnp.floating):
        return None

    if name in _REDUCTIONS:
        if operands[0].size >= _LIBRARY_SIZE:
            return partial(_REDUCTIONS[name], axes=params["axes"])
        return None

    left, right = operands
    numbers = params["dimension_numbers"]
    (left_summed, _), _ = numbers
    products = result.size * math.prod(left.shape[axis] for axis in left_summed)
    if left.dtype == right.dtype == result.dtype and products <= _MOST_PRODUCTS:
        return partial(_contract, numbers)
    return None


def _all_identical(new: Iterable[object], old: Iterable[object]) -> bool:
    return all(map(operator.is_, new, old))


def _inlined(equation: JaxprEqn) -> JaxprEqn:
    form = _inline_form(equation)
    if form is not None:
        # Under `jit` the stand-in is one equation, which can take the old one's place.
        traced = jax.make_jaxpr(jax.jit(form))(*_avals(equation.invars))
        (call,) = traced.jaxpr.eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    # A loop, a branch or a call has its jaxprs among its parameters.
    params = {key: with_inline_forms(value) for key, value in equation.params.items()}
    if _all_identical(params.values(), equation.params.values()):
        return equation
    return equation.replace(params=params)


def with_inline_forms(node: Node) -> Node:
    """A jaxpr, or a parameter that holds some, with library calls replaced where possible.

    What needs no change is returned itself and not a copy, since JAX caches its work on a jaxpr by
    identity.
    """
    if type(node) is tuple:
        parts = tuple(map(with_inline_forms, node))
        return node if _all_identical(parts, node) else parts  # pyright: ignore[reportReturnType]
    if isinstance(node, Jaxpr):
        equations = [_inlined(equation) for equation in node.eqns]
        return node if _all_identical(equations, node.eqns) else node.replace(eqns=equations)  # pyright: ignore[reportReturnType]
    if isinstance(node, ClosedJaxpr):
        inner = with_inline_forms(node.jaxpr)
        return node if inner is node.jaxpr else node.replace(jaxpr=inner)  # pyright: ignore[reportReturnType]
    return node
