"""Reading, writing and searching the rows of large arrays inside loops."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .loops import any_member


def take(table: Array | np.ndarray, index: ArrayLike) -> Array:
    """`table[index]` for indices that are not negative; those past the end are clipped."""
    index_rank = jnp.ndim(index)
    row_shape = table.shape[1:]
    whole_rows = lax.GatherDimensionNumbers(
        offset_dims=tuple(range(index_rank, index_rank + len(row_shape))),
        collapsed_slice_dims=(0,),
        start_index_map=(0,),
    )
    starts = lax.expand_dims(jnp.asarray(index), (index_rank,))
    return lax.gather(table, starts, whole_rows, slice_sizes=(1, *row_shape), mode="clip")


def put(table: Array, index: ArrayLike, row: Array) -> Array:
    """`table` with one row replaced. The index must not be negative."""
    return lax.dynamic_update_index_in_dim(table, row, index, axis=0, allow_negative_indices=False)


def put_before_reading(
    table: Array, index: Array, row: Array, wanted: Array | None = None
) -> Array:
    """`put`, for a large table that is read afterwards. Unless `wanted`, it may be skipped.

    Workaround (JAX 0.10 to 0.12; test_a_plain_update_before_reading_still_copies): XLA would fuse
    a plain update into those reads, and copy the whole old table to do so. It can't fuse a loop,
    and can't tell that this one runs exactly once.
    """
    if wanted is None:
        wanted = index >= 0  # true, but only known to be so when it runs

    def is_due(state: tuple[Array, Array]) -> Array:
        _, due = state
        return due

    def write(state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, _ = state
        return put(table, index, row), jnp.array(False)

    table, _ = lax.while_loop(is_due, write, (table, any_member(wanted)))
    return table


def add_rows(table: Array, index: Array, rows: Array) -> Array:
    """`table.at[index].add(rows)`, as a loop of in-place updates that fits in a kernel."""
    index = jnp.ravel(index)
    if index.size == 0:
        return table
    rows = rows.reshape(index.size, *table.shape[1:])

    def add(table: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        at, row = item
        old = lax.dynamic_index_in_dim(table, at, keepdims=False, allow_negative_indices=False)
        return put(table, at, old + row), None

    table, _ = lax.scan(add, table, (index, rows))
    return table


class _Bisection(NamedTuple):
    passed: Array
    """For each limit, how many entries are known to be at most that."""
    width: Array
    """How many more may be. All limits share it, and so take the same number of iterations."""


def count_at_most(entry: Callable[[Array], Array], length: ArrayLike, limit: Array) -> Array:
    """How many of `entry(0) <= ... <= entry(length - 1)` are at most each `limit`, by bisection."""
    limit = lax.stop_gradient(limit)

    def halve(state: _Bisection) -> _Bisection:
        middle = state.passed + (state.width + 1) // 2
        is_passed = (middle <= length) & (lax.stop_gradient(entry(middle - 1)) <= limit)
        return _Bisection(jnp.where(is_passed, middle, state.passed), state.width // 2)

    start = _Bisection(passed=jnp.zeros(limit.shape, jnp.int32), width=jnp.int32(length))
    return lax.while_loop(lambda state: state.width > 0, halve, start).passed


def count_in(ordered: Array, limit: Array) -> Array:
    """How many entries of a sorted array are at most each `limit`."""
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
