"""Small array helpers that several layers share."""

import numbers
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ._internals import is_traced, is_untransformed, known_value

Tree = TypeVar("Tree")
LARGEST_PLAIN_INVERSE = 40
_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


def float_dtype() -> np.dtype:
    """JAX's default float type, in which delayjax does all its work."""
    return _DOUBLE if jax.enable_x64.value else _SINGLE


def _from_host(value: Any) -> Any:
    """NumPy's view of a value, with NaN wherever it marks an entry as missing."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    array = np.asarray(value.to_numpy(na_value=np.nan) if _has_gaps(value) else value)
    return array.astype(float) if array.dtype == object and array.ndim else array


def _has_gaps(value: Any) -> bool:
    return hasattr(value, "isna") and bool(np.any(value.isna()))


def as_floats(value: Any, name: str) -> Array:
    """`value` as an array of the default float type; `name` is what an error calls it."""
    dtype = float_dtype()
    try:
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
            array = jnp.asarray(value)
        else:
            array = _from_host(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers in a regular array, got {value!r}.") from error
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex. Use real numbers: split it into its two parts.")
    if array.dtype.kind not in "biufV":
        raise TypeError(f"{name} must be plain numbers, got {value!r}.")
    if isinstance(array, np.ndarray):
        return jax.device_put(array.astype(dtype))
    return lax.convert_element_type(array, dtype)


def whole_number(name: str, value: Any) -> int:
    """`value` as a positive integer; `name` is what an error calls it."""
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value // 1
    if not whole or value < 1:
        raise ValueError(f"{name} must be a positive whole number, and not traced; got {value!r}.")
    return int(float(value))


def on_host(tree: Tree) -> Tree | None:
    """`tree` with NumPy leaves, or None if a transformation hides any of them."""
    leaves, structure = jax.tree.flatten(tree)
    known = [known_value(leaf) for leaf in leaves]
    return None if any(leaf is None for leaf in known) else jax.tree.unflatten(structure, known)


def array_module(tree: Any) -> Any:
    """NumPy, which needs no compilation, unless `tree` holds a tracer."""
    return jnp if any(map(is_traced, jax.tree.leaves(tree))) else np


def columns(tree: Any) -> Float[Array, "times outputs"]:
    """A pytree with time first as one matrix, in the order of the solver's flat outputs."""
    xp = array_module(tree)
    leaves = [xp.asarray(leaf).reshape(len(leaf), -1) for leaf in jax.tree.leaves(tree)]
    return xp.concatenate(leaves, axis=1)


def as_key(key: Any) -> Array:
    """A random key, from a key of either kind or from an integer seed."""
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    if (key if is_traced(key) else np.asarray(key)).dtype.kind not in "iu":
        raise TypeError(f"key must be a jax.random.key or an integer seed, got {key!r}.")
    return jax.random.wrap_key_data(key) if np.ndim(key) else jax.random.key(key)


def take_members(tree: Tree, index: Any) -> Tree:
    """Index the first axis of every leaf."""
    xp = array_module((tree, index))
    return jax.tree.map(lambda array: xp.asarray(array)[index], tree)


def select_members(condition: Any, chosen: Tree, other: Tree) -> Tree:
    """`where` over two pytrees, with a condition for each member on the first axis."""
    xp = array_module((condition, chosen, other))

    def choose(a: Any, b: Any) -> Any:
        return xp.where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b).astype(b.dtype)

    return jax.tree.map(choose, chosen, other)


def repeat_while(going: Callable[[Tree], Any], body: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`lax.while_loop`, or a loop in Python outside all transformations."""
    if not is_untransformed():
        return lax.while_loop(going, body, state)
    while going(state):
        state = body(state)
    return state


def select(condition: Any, chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def merge(values: Iterable[Any], marked: Iterable[Any], fresh: Iterable[Any]) -> list[Any]:
    """`values` with the marked ones replaced, in order, by `fresh`."""
    fresh = iter(fresh)
    return [next(fresh) if mark else value for value, mark in zip(values, marked, strict=True)]


def with_value(value: Array, moving: Array) -> Array:
    """An array that equals `value` and has the derivatives of `moving`."""
    return lax.stop_gradient(value) + (moving - lax.stop_gradient(moving))


def take(table: Array, index: Any) -> Array:
    """`table[index]` for indices that are not negative; those past the end are clipped."""
    numbers = lax.GatherDimensionNumbers(
        offset_dims=tuple(range(jnp.ndim(index), jnp.ndim(index) + table.ndim - 1)),
        collapsed_slice_dims=(0,),
        start_index_map=(0,),
    )
    starts = lax.expand_dims(jnp.asarray(index), (jnp.ndim(index),))
    return lax.gather(table, starts, numbers, (1, *table.shape[1:]), mode="clip")


def put(table: Array, index: Any, row: Array) -> Array:
    """`table` with one row replaced."""
    return lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)


def put_before_reading(table: Array, index: Array, row: Array) -> Array:
    """`put`, for a large table that is read afterwards.

    XLA would fuse a plain update into those reads, and copy the whole old table to do so. It
    can't fuse a loop, and can't tell that this one runs exactly once.
    """

    def write(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return put(state[0], index, row), jnp.array(False)

    return lax.while_loop(lambda state: state[1], write, (table, index >= 0))[0]


def add_rows(table: Array, index: Array, rows: Array) -> Array:
    """`table.at[index].add(rows)`, as a loop of in-place updates that fits in a kernel."""
    index = jnp.ravel(index)
    rows = rows.reshape(index.size, *table.shape[1:])

    def add(table: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        at, row = item
        old = lax.dynamic_index_in_dim(table, at, keepdims=False, allow_negative_indices=False)
        return put(table, at, old + row), None

    return lax.scan(add, table, (index, rows))[0] if index.size else table


def count_at_most(entry: Callable[[Array], Array], length: Any, limit: Array) -> Array:
    """How many of `entry(0) <= ... <= entry(length - 1)` are at most `limit`, by bisection."""
    limit = lax.stop_gradient(limit)

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, width = state
        probe = count + (width + 1) // 2
        passed = (probe <= length) & (lax.stop_gradient(entry(probe - 1)) <= limit)
        return jnp.where(passed, probe, count), width // 2

    start = jnp.zeros(limit.shape, jnp.int32), jnp.int32(length)
    return lax.while_loop(lambda state: state[1] > 0, halve, start)[0]


def count_in(ordered: Array, limit: Array) -> Array:
    """How many entries of a sorted array are at most `limit`."""
    if ordered.size == 0:
        return jnp.zeros(limit.shape, jnp.int32)
    return count_at_most(lambda index: take(ordered, index), ordered.size, limit)


def invert(matrix: Array) -> Array:
    """The inverse; by Gauss-Jordan elimination if it is small, since a kernel can't call LAPACK."""
    size = len(matrix)
    if size > LARGEST_PLAIN_INVERSE:
        return jnp.linalg.inv(matrix)
    rows = jnp.arange(size, dtype=jnp.int32)

    def eliminate(index: Array, table: Array) -> Array:
        best = jnp.argmax(jnp.where(rows >= index, jnp.abs(table[:, index]), -1))
        pivot = table[best] / table[best, index]
        table = jnp.where((rows == best)[:, None], table[index], table)
        return jnp.where((rows == index)[:, None], pivot, table - table[:, index, None] * pivot)

    joined = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    return lax.fori_loop(0, size, eliminate, joined)[:, size:]
