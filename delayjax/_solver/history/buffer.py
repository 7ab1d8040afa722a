"""The history buffer: one array with a row for each step, which holds its `DenseSegment`.

Row 0 is a step of length zero that holds the initial state, so that every real step has a
predecessor. Rows beyond the last step mean nothing. In a long run the buffer is a *ring*, in which
new rows replace the oldest; see `rollout/legs.py`. Rows keep their numbers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.loops import any_member
from ..._jax.rows import count_at_most, slot, take
from ..scheme import Setup
from .segment import DenseSegment

Buffer = Float[Array, "rows width"]

# The columns of a row, as `DenseSegment.packed` lays them out.
START = 0
END = 1
FIRST_TERM = 2

_SINGLE_NUMBERS = lax.GatherDimensionNumbers(
    offset_dims=(), collapsed_slice_dims=(0, 1), start_index_map=(0, 1)
)
"""A gather that takes one number for each pair of a row and a column."""


def initial_segment(setup: Setup) -> DenseSegment:
    """Row 0."""
    problem = setup.problem
    return DenseSegment.at_rest(problem.start, problem.initial, setup.method.dense_terms)


def terms_per_row(setup: Setup) -> int:
    """x0, and the coefficients of the method's dense output."""
    return 1 + setup.method.dense_terms


def buffer_shape(setup: Setup) -> tuple[int, int]:
    """Unless the buffer is a ring, its rows are row 0, the steps, and an attempt at one more."""
    width = FIRST_TERM + terms_per_row(setup) * setup.problem.initial.size
    if setup.scheme.ring is not None:
        return setup.scheme.ring.length, width
    return setup.scheme.capacity + 2, width


def stored_state_size(setup: Setup, buffer: Buffer) -> int:
    """The length of each term in this buffer, which counts any error-control tangent."""
    return (buffer.shape[1] - FIRST_TERM) // terms_per_row(setup)


def empty_buffer(setup: Setup) -> Buffer:
    """A buffer of zeros."""
    return jnp.zeros(buffer_shape(setup), setup.problem.initial.dtype)


def read_segments(setup: Setup, buffer: Buffer, rows: Int[Array, "..."]) -> DenseSegment:
    """The segments in `rows`, without an error-control tangent that `setup` doesn't have."""
    packed = take(buffer, slot(setup.scheme.ring, rows))
    shape = *rows.shape, terms_per_row(setup), stored_state_size(setup, buffer)
    terms = packed[..., FIRST_TERM:].reshape(shape)
    size = setup.problem.initial.size
    return DenseSegment(packed[..., START], packed[..., END], terms[..., :size])


def read_times(
    setup: Setup, buffer: Buffer, rows: Int[Array, "..."], column: int
) -> Float[Array, "..."]:
    """The `START` or the `END` of these steps, without reading their whole rows."""
    slots = slot(setup.scheme.ring, rows)
    pairs = jnp.stack([slots, jnp.full_like(rows, column)], axis=-1)
    return lax.gather(buffer, pairs, _SINGLE_NUMBERS, slice_sizes=(1, 1), mode="clip")


class _RowWalk(NamedTuple):
    found: Int[Array, "stages delays"]
    row: Int[Array, " delays"]
    """The row that each delay looks at next."""
    goes_on: Bool[Array, ""]


def walk_to(
    setup: Setup,
    buffer: Buffer,
    first: Int[Array, " delays"],
    last: Int[Array, " delays"],
    times: Float[Array, " stages"],
    delayed: Callable[[Array], Float[Array, "stages delays"]],
) -> Int[Array, "stages delays"]:
    """The row that holds each of `delayed(times)`, by walking from `first` up to at most `last`.

    Look-ups move forward with the solution, so the walk is short on average. The stages of a delay
    walk together: each counts the rows that end before it.
    """
    last_stage_time = jnp.max(times)
    latest = delayed(last_stage_time[None])[0]

    def advance(walk: _RowWalk) -> _RowWalk:
        end = jnp.where(walk.row < last, read_times(setup, buffer, walk.row, END), jnp.inf)
        is_passed = end[None] < delayed(times)
        return _RowWalk(
            found=walk.found + is_passed.astype(walk.found.dtype),
            row=walk.row + 1,
            goes_on=jnp.any(end < latest),
        )

    found = jnp.broadcast_to(first, (times.size, first.size))
    if found.size == 0:
        return found
    # Walking too far changes nothing, so the members of a batch need no mask.
    start = _RowWalk(found, row=first, goes_on=jnp.array(True))
    return lax.while_loop(lambda walk: any_member(walk.goes_on), advance, start).found


def bisect_for(
    setup: Setup, buffer: Buffer, steps: Array, times: Array, after: Array | int = 0
) -> Int[Array, "..."]:
    """The last of the first `steps` steps that starts at or before each time, or else row 0.

    The search begins at the row `after`, or at the oldest that a ring still has.
    """
    ring = setup.scheme.ring
    if ring is not None:
        # The attempt at the next step has taken the place of one more row.
        oldest = steps + 2 - ring.length
        after = jnp.maximum(after, oldest)

    def start_of(index: Array) -> Array:
        start = read_times(setup, buffer, index + (after + 1), START)
        if ring is None:
            return start
        # In a replay, the steps after `steps` have taken the places of some more old ones.
        is_replaced = start > read_times(setup, buffer, steps, START)
        return jnp.where(is_replaced, -jnp.inf, start)

    return after + count_at_most(start_of, steps - after, times)
