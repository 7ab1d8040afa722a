"""Reading, writing and searching the rows of large arrays inside loops."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .loops import any_member


def take(table: Array | np.ndarray, index: ArrayLike) -> Array:
    """`table[index]` for indices that are not negative; those past the end are clipped."""
    numbers = lax.GatherDimensionNumbers(
        offset_dims=tuple(range(jnp.ndim(index), jnp.ndim(index) + table.ndim - 1)),
        collapsed_slice_dims=(0,),
        start_index_map=(0,),
    )
    starts = lax.expand_dims(jnp.asarray(index), (jnp.ndim(index),))
    return lax.gather(table, starts, numbers, (1, *table.shape[1:]), mode="clip")


def put(table: Array, index: ArrayLike, row: Array) -> Array:
    """`table` with one row replaced."""
    return lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)


def put_before_reading(
    table: Array, index: Array, row: Array, wanted: Array | None = None
) -> Array:
    """`put`, for a large table that is read afterwards. Unless `wanted`, it may be skipped.

    Workaround (JAX 0.10 to 0.12; test_a_plain_update_before_reading_still_copies): XLA would fuse
    a plain update into those reads, and copy the whole old table to do so. It can't fuse a loop,
    and can't tell that this one runs exactly once.
    """

    def write(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return put(state[0], index, row), jnp.array(False)

    due = any_member(index >= 0 if wanted is None else wanted)
    return lax.while_loop(lambda state: state[1], write, (table, due))[0]


def add_rows(table: Array, index: Array, rows: Array) -> Array:
    """`table.at[index].add(rows)`, as a loop of in-place updates that fits in a kernel."""
    index = jnp.ravel(index)
    rows = rows.reshape(index.size, *table.shape[1:])

    def add(table: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        at, row = item
        old = lax.dynamic_index_in_dim(table, at, keepdims=False, allow_negative_indices=False)
        return put(table, at, old + row), None

    return lax.scan(add, table, (index, rows))[0] if index.size else table


def count_at_most(entry: Callable[[Array], Array], length: ArrayLike, limit: Array) -> Array:
    """How many of `entry(0) <= ... <= entry(length - 1)` are at most `limit`, by bisection."""
    limit = lax.stop_gradient(limit)

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, width = state
        middle = count + (width + 1) // 2
        passed = (middle <= length) & (lax.stop_gradient(entry(middle - 1)) <= limit)
        return jnp.where(passed, middle, count), width // 2

    start = jnp.zeros(limit.shape, jnp.int32), jnp.int32(length)
    return lax.while_loop(lambda state: state[1] > 0, halve, start)[0]


def count_in(ordered: Array, limit: Array) -> Array:
    """How many entries of a sorted array are at most `limit`."""
    if ordered.size == 0:
        return jnp.zeros(limit.shape, jnp.int32)
    return count_at_most(lambda index: take(ordered, index), ordered.size, limit)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Ring:
    """Says that a table keeps only its latest `length` rows, each new one replacing the oldest.

    Rows keep their numbers, and `slot` finds their places. A `Ring` holds no arrays, so it may be
    a field of the state of a loop.
    """

    length: int

    def __post_init__(self) -> None:
        # `slot` takes the remainder with a bit mask, which saves a division at every read.
        if self.length < 1 or self.length.bit_count() != 1:
            raise ValueError(f"The length of a ring must be a power of two, got {self.length}.")

    @staticmethod
    def longer_than(rows: int) -> "Ring":
        """The shortest ring with more than this many rows."""
        return Ring(1 << rows.bit_length())

    @staticmethod
    def at_most(rows: int) -> "Ring":
        """The longest ring with no more than this many rows."""
        return Ring(1 << (rows.bit_length() - 1))


def slot(ring: Ring | None, row: Array) -> Array:
    """Where a table keeps the row of this number. `ring` is None for one that keeps every row."""
    if ring is None:
        return row
    return row & (ring.length - 1)
