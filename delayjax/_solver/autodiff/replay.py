"""The rollout again, on its recorded mesh, as a function that forward mode can differentiate.

Like the rollout, the loop first writes what the last iteration left and only then reads, which
keeps the cost linear in the steps.
"""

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
    pending: Float[Array, " width"]
    """The last pass's segment, still to be written in `pending_row`."""
    pending_row: Int[Array, ""]
    row: Int[Array, ""]
    passes: Int[Array, ""]


def _with_pending(setup: Setup, buffer: Buffer, state: _Replay) -> Buffer:
    return put_before_reading(buffer, slot(setup.scheme.ring, state.pending_row), state.pending)


def recall_step(setup: Setup, tape: Tape, row: Array) -> tuple[Step, Indices]:
    """The step in `row` as the rollout decided it, set for its first pass; and where it reads."""
    place = slot(setup.scheme.ring, row)
    plan = blank_plan(setup).unpack(take(tape.plans, place))
    t0 = read_times(setup, tape.buffer, row, START)
    t1 = read_times(setup, tape.buffer, row, END)
    step = Step(plan, row, t1, take(tape.fractions, place), first_pass=jnp.array(True))
    return step, find_indices(setup, step, tape.buffer, t0)


def replay(setup: Setup, tape: Tape, resume: tuple[Buffer, Array] | None = None) -> Buffer:
    """The history buffer as a differentiable function of the problem.

    For a leg of a long run, `resume` has the ring as replayed so far, and its last row.
    """
    primaries = setup.problem.primaries

    def advance(buffer: Buffer, state: _Replay, _: Array) -> tuple[Buffer, _Replay]:
        row = state.row
        recorded = read_segments(setup, tape.buffer, state.row).packed()
        # A first pass finds the recorded values in its own row; a later one, the pending pass.
        buffer = _with_pending(setup, put(buffer, slot(setup.scheme.ring, row), recorded), state)
        step, indices = recall_step(setup, tape, row)
        step = step._replace(first_pass=state.passes == 0)
        segment = replay_step(setup, step, gather(setup, primaries, buffer, indices))
        last = state.passes == step.plan.passes
        # The values stay the rollout's: worked out again, they could drift from them unchecked.
        pending = with_value(recorded, segment.packed())
        passes = jnp.where(last, 0, state.passes + 1)
        return buffer, _Replay(pending, row, row + last.astype(jnp.int32), passes)

    buffer, done = resume or (empty_buffer(setup), jnp.int32(0))
    latest = read_segments(setup, buffer, done) if resume else initial_segment(setup)
    state = _Replay(latest.packed(), done, done + 1, jnp.int32(0))
    return _with_pending(
        setup, *while_any(lambda state: state.row <= tape.steps, advance, buffer, state)
    )
