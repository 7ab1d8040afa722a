"""Plain loops for operations that XLA would hand to a library, which a kernel can't call.

Workaround (JAX 0.10 to 0.12; test_a_library_call_in_a_kernel_still_fails): XLA refuses to compile
such a kernel or, in 0.12, silently runs its operations one by one. Scatters need no stand-in from
0.12 on.
"""

import math
import operator
from collections.abc import Callable, Sequence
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
_MOST_UPDATES = 2**14


def _sum(x: Array, axes: Sequence[int]) -> Array:
    # XLA recognises a sum by its plain addition.
    return lax.reduce(x, x.dtype.type(0), lambda a, b: a - (-b), tuple(axes))


def _extreme(beats: Callable, start: float, x: Array, axes: Sequence[int]) -> Array:
    def keep(a: Array, b: Array) -> Array:
        return lax.select(beats(a, b) | (a != a), a, b)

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

    def arranged(x: Array, side: int) -> tuple[Array, int]:
        summed = numbers[0][side]
        batch = numbers[1][side]
        kept = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        return jnp.transpose(x, (*batch, *kept, *summed)), len(kept)

    left, rows = arranged(left, 0)
    right, columns = arranged(right, 1)
    first = len(numbers[1][0])  # the batch axes come before all others
    left = lax.expand_dims(left, range(first + rows, first + rows + columns))
    products = left * lax.expand_dims(right, range(first, first + rows))
    return _sum(products, range(first + rows + columns, products.ndim))


def _without_batching(
    numbers: lax.ScatterDimensionNumbers, at: Array
) -> tuple[lax.ScatterDimensionNumbers, Array]:
    """The same scatter, with the position on each batch axis as one more index."""
    axes = numbers.operand_batching_dims
    shape = *at.shape[:-1], 1
    positions = [
        lax.broadcasted_iota(at.dtype, shape, axis)
        for axis in numbers.scatter_indices_batching_dims
    ]
    plain = lax.ScatterDimensionNumbers(
        numbers.update_window_dims,
        tuple(sorted((*numbers.inserted_window_dims, *axes))),
        (*numbers.scatter_dims_to_operand_dims, *axes),
    )
    return plain, jnp.concatenate([at, *positions], axis=-1)


def _scatter_in_turn(
    scatter: Callable, params: dict, table: Array, at: Array, rows: Array
) -> Array:
    """A scatter as a loop over its windows."""
    numbers, at = _without_batching(params["dimension_numbers"], at)
    windows = numbers.update_window_dims
    listed = [axis for axis in range(rows.ndim) if axis not in windows]
    rows = jnp.transpose(rows, (*listed, *windows)).reshape(-1, *(rows.shape[a] for a in windows))
    single = numbers._replace(update_window_dims=tuple(range(len(windows))))

    def update(table: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        return scatter(table, *item, single, mode=params["mode"]), None

    return lax.scan(update, table, (at.reshape(len(rows), -1), rows))[0]


def _types(atoms: Sequence) -> list[jax.ShapeDtypeStruct]:
    return [atom.aval for atom in atoms]


def _inline_form(equation: JaxprEqn) -> Callable[..., Array] | None:
    """What to compute in a kernel in place of this operation, if it needs and has a stand-in."""
    name = equation.primitive.name
    params = equation.params
    if name not in _REPLACED:
        return None
    operands = _types(equation.invars)
    (result,) = _types(equation.outvars)
    if name not in _SCATTERS and not jnp.issubdtype(result.dtype, jnp.floating):
        return None
    if name in _REDUCTIONS and operands[0].size >= _LIBRARY_SIZE:
        return partial(_REDUCTIONS[name], axes=params["axes"])
    if name == "dot_general" and all(operand.dtype == result.dtype for operand in operands):
        numbers = params["dimension_numbers"]
        products = result.size * math.prod(operands[0].shape[axis] for axis in numbers[0][0])
        return partial(_contract, numbers) if products <= _MOST_PRODUCTS else None
    if name in _SCATTERS:
        windows = math.prod(operands[1].shape[:-1])
        if 1 < windows <= _MOST_UPDATES:
            return partial(_scatter_in_turn, _SCATTERS[name], params)
    return None


def _inlined(equation: JaxprEqn) -> JaxprEqn:
    if form := _inline_form(equation):
        (call,) = jax.make_jaxpr(jax.jit(form))(*_types(equation.invars)).jaxpr.eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    params = {key: with_inline_forms(value) for key, value in equation.params.items()}
    same = all(map(operator.is_, params.values(), equation.params.values()))
    return equation if same else equation.replace(params=params)


def with_inline_forms(node: Node) -> Node:
    """A jaxpr, or a parameter that holds some, with library calls replaced where possible."""
    if type(node) is tuple:
        parts = tuple(map(with_inline_forms, node))
        return node if all(map(operator.is_, parts, node)) else parts  # pyright: ignore[reportReturnType]
    if isinstance(node, Jaxpr):
        equations = [_inlined(equation) for equation in node.eqns]
        same = all(map(operator.is_, equations, node.eqns))
        return node if same else node.replace(eqns=equations)  # pyright: ignore[reportReturnType]
    if isinstance(node, ClosedJaxpr):
        inner = with_inline_forms(node.jaxpr)
        return node if inner is node.jaxpr else node.replace(jaxpr=inner)  # pyright: ignore[reportReturnType]
    return node
