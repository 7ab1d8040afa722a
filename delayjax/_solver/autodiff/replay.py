"""The rollout again, on its recorded mesh, as a function that forward mode can differentiate.

Like the rollout, the loop first writes what the last iteration left and only then reads, which
keeps the cost linear in the steps.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._jax.arrays import with_value
from ..._jax.loops import while_any
from ..._jax.rows import put, put_before_reading, slot, take
from ..history.buffer import (
    END,
    START,
    Buffer,
    empty_buffer,
    initial_segment,
    read_segments,
    read_times,
)
from ..history.gather import Indices, blank_plan, find_indices, gather
from ..history.lookup import Step
from ..history.tape import Tape
from ..rollout.step import replay_step
from ..scheme import Setup


class _Replay(NamedTuple):
    """The state of the loop, but for the buffer."""

    pending: Float[Array, " width"]
    """The last pass's segment, still to be written in `pending_row`."""
    pending_row: Int[Array, ""]
    row: Int[Array, ""]
    """The step to take next."""
    passes: Int[Array, ""]
    """How many passes over it have been replayed."""


def _write_pending(setup: Setup, buffer: Buffer, state: _Replay) -> Buffer:
    place = slot(setup.scheme.ring, state.pending_row)
    return put_before_reading(buffer, place, state.pending)


def recall_step(setup: Setup, tape: Tape, row: Array) -> tuple[Step, Indices]:
    """The step in `row` as the rollout decided it, set for its first pass; and where it reads."""
    place = slot(setup.scheme.ring, row)
    step = Step(
        plan=blank_plan(setup).unpack(take(tape.plans, place)),
        row=row,
        t1=read_times(setup, tape.buffer, row, END),
        fraction=take(tape.fractions, place),
        first_pass=jnp.array(True),
    )
    t0 = read_times(setup, tape.buffer, row, START)
    return step, find_indices(setup, step, tape.buffer, t0)


def _replay_pass(
    setup: Setup, tape: Tape, primaries: Array, buffer: Buffer, state: _Replay, _active: Array
) -> tuple[Buffer, _Replay]:
    """One iteration of the loop: one pass over one step."""
    row = state.row
    recorded = read_segments(setup, tape.buffer, row).packed()
    # A first pass finds the recorded values in its own row; a later one, the pending pass.
    buffer = put(buffer, slot(setup.scheme.ring, row), recorded)
    buffer = _write_pending(setup, buffer, state)

    step, indices = recall_step(setup, tape, row)
    step = step._replace(first_pass=state.passes == 0)
    inputs = gather(setup, primaries, buffer, indices)
    segment = replay_step(setup, step, inputs)

    is_last_pass = state.passes == step.plan.passes
    return buffer, _Replay(
        # The values stay the rollout's: worked out again, they could drift from them unchecked.
        pending=with_value(recorded, segment.packed()),
        pending_row=row,
        row=row + is_last_pass.astype(jnp.int32),
        passes=jnp.where(is_last_pass, 0, state.passes + 1),
    )


def replay(setup: Setup, tape: Tape, resume: tuple[Buffer, Array] | None = None) -> Buffer:
    """The history buffer as a differentiable function of the problem.

    For a leg of a long run, `resume` has the ring as replayed so far, and its last row.
    """
    if resume is None:
        buffer = empty_buffer(setup)
        last_row = jnp.int32(0)
        last_segment = initial_segment(setup)
    else:
        buffer, last_row = resume
        last_segment = read_segments(setup, buffer, last_row)

    state = _Replay(
        pending=last_segment.packed(), pending_row=last_row, row=last_row + 1, passes=jnp.int32(0)
    )
    replay_pass = partial(_replay_pass, setup, tape, setup.problem.primaries)
    buffer, state = while_any(lambda state: state.row <= tape.steps, replay_pass, buffer, state)
    return _write_pending(setup, buffer, state)
