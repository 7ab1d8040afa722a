"""The history buffer: one array with a row for each step, which holds its `DenseSegment`.

Row 0 is a step of length zero that holds the initial state, so that every real step has a
predecessor. Rows beyond the last step mean nothing. In a long run the buffer is a *ring*, in which
new rows replace the oldest; see `rollout/legs.py`. Rows keep their numbers.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._jax.loops import any_member
from ..._jax.rows import count_at_most, slot, take
from ..scheme import Setup
from .segment import DenseSegment

Buffer = Float[Array, "rows width"]
START = 0
END = 1
"""The columns of a step's times. Its dense terms follow."""


def initial_segment(setup: Setup) -> DenseSegment:
    """Row 0."""
    problem = setup.problem
    return DenseSegment.at_rest(problem.start, problem.initial, setup.method.dense_terms)


def buffer_shape(setup: Setup) -> tuple[int, int]:
    """The rows are row 0, the steps, and an attempt at one more."""
    width = 2 + (setup.method.dense_terms + 1) * setup.problem.initial.size
    if setup.scheme.ring is not None:
        return setup.scheme.ring.length, width
    return setup.scheme.capacity + 2, width


def empty_buffer(setup: Setup) -> Buffer:
    """A buffer of zeros."""
    return jnp.zeros(buffer_shape(setup), setup.problem.initial.dtype)


def read_segments(setup: Setup, buffer: Buffer, rows: Int[Array, "..."]) -> DenseSegment:
    """The segments in `rows`, without an error-control tangent that `setup` doesn't have."""
    packed = take(buffer, slot(setup.scheme.ring, rows))
    count = setup.method.dense_terms + 1
    terms = packed[..., 2:].reshape(*rows.shape, count, (buffer.shape[1] - 2) // count)
    size = setup.problem.initial.size
    return DenseSegment(packed[..., START], packed[..., END], terms[..., :size])


def read_times(
    setup: Setup, buffer: Buffer, rows: Int[Array, "..."], column: int
) -> Float[Array, "..."]:
    """The `START` or the `END` of these steps, without reading their whole rows."""
    numbers = lax.GatherDimensionNumbers((), (0, 1), (0, 1))
    starts = jnp.stack([slot(setup.scheme.ring, rows), jnp.full_like(rows, column)], axis=-1)
    return lax.gather(buffer, starts, numbers, (1, 1), mode="clip")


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
    latest = delayed(jnp.max(times)[None])[0]

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, row, _ = state
        end = jnp.where(row < last, read_times(setup, buffer, row, END), jnp.inf)
        return (
            rows + (end[None] < delayed(times)).astype(rows.dtype),
            row + 1,
            jnp.any(end < latest),
        )

    rows = jnp.broadcast_to(first, (times.size, first.size))
    if rows.size == 0:
        return rows
    # Walking too far changes nothing, so the members of a batch need no mask.
    start = rows, first, jnp.array(True)
    return lax.while_loop(lambda state: any_member(state[2]), advance, start)[0]


def bisect_for(
    setup: Setup, buffer: Buffer, steps: Array, times: Array, after: Array | int = 0
) -> Int[Array, "..."]:
    """The last of the first `steps` steps that starts at or before each time, or else row 0.

    The search begins at the row `after`, or at the oldest that a ring still has.
    """

    def start(index: Array) -> Array:
        return read_times(setup, buffer, index + (after + 1), START)

    def start_unless_replaced(index: Array) -> Array:
        """In a replay, the steps after these have taken the places of some more old ones."""
        found = start(index)
        return jnp.where(found > read_times(setup, buffer, steps, START), -jnp.inf, found)

    if setup.scheme.ring is None:
        return after + count_at_most(start, steps - after, times)
    after = jnp.maximum(after, steps + 2 - len(buffer))
    return after + count_at_most(start_unless_replaced, steps - after, times)
