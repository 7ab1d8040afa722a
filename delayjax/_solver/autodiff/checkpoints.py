"""Derivatives of a long run, whose tape holds only one leg at a time.

Forward mode replays each leg as soon as it is taken. Reverse mode needs the legs last first, so it
takes them again from a few *checkpoints*. Those are placed by Griewank's binomial rule, with which
s checkpoints and r sweeps reverse C(s + r, s) legs.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._jax.rows import put, take
from ..history.buffer import Buffer, buffer_shape, empty_buffer, initial_segment
from ..history.sampling import SampledSolution
from ..problem.flat import Problem
from ..rollout.legs import (
    LongRun,
    OutputBlock,
    begin_run,
    block_size,
    for_each_block,
    sample_legs,
    take_leg,
)
from ..scheme import Setup
from .backward import Cotangents, Recording, no_cotangents, pull_back_samples, pull_back_steps
from .replay import replay

_NUMBERS_IN_CHECKPOINTS = 2**24
# The limits on the number of checkpoints.
_FEWEST = 3
_MOST = 32


class _Checkpoint(NamedTuple):
    """All that it takes to go on from the end of a leg."""

    run: LongRun
    replayed: Buffer | None
    """For a higher derivative, the replayed ring, which carries tangents."""


class _Reversal(NamedTuple):
    """The state of the backward loop. Each iteration takes one leg, and may pull it back."""

    stack: _Checkpoint
    """Each leaf has a slot for each checkpoint, and one more for the state between two."""
    legs_before: Int[Array, " slots"]
    """How many legs lie before each slot's state."""
    top: Int[Array, ""]
    """The slot of the latest checkpoint."""
    current: Int[Array, ""]
    """The slot from which the next leg begins: `top`, or the one above."""
    next_checkpoint: Int[Array, ""]
    """After how many legs the next checkpoint is due."""
    target: Int[Array, ""]
    """The leg that is to be pulled back next."""
    bars: Cotangents
    ts_bar: Array


def _first_ring(setup: Setup) -> Buffer:
    """The ring of a replay, before its first leg."""
    return put(empty_buffer(setup), 0, initial_segment(setup).packed())


def _replay_leg(
    setup: Setup, rollout_setup: Setup, ring: Buffer, before: LongRun, after: LongRun
) -> Buffer:
    return replay(setup, after.tape(rollout_setup), resume=(ring, before.steps))


def forward_by_legs(setup: Setup, rollout_setup: Setup) -> SampledSolution:
    """The samples, as a function of `setup` that forward mode can differentiate."""
    replay_leg = partial(_replay_leg, setup, rollout_setup)
    samples, _ = sample_legs(setup, rollout_setup, replay_leg, _first_ring(setup))
    return samples


def count_legs(rollout_setup: Setup) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """How many legs the run takes, and how many output times it reaches."""

    def running(state: tuple[LongRun, Array]) -> Array:
        run, _ = state
        return run.running

    def count_one(state: tuple[LongRun, Array]) -> tuple[LongRun, Array]:
        run, legs = state
        return take_leg(rollout_setup, run), legs + 1

    start = begin_run(rollout_setup, taped=False), jnp.int32(0)
    run, legs = lax.while_loop(running, count_one, start)
    return legs, run.outputs


def _legs_to_next_checkpoint(legs: Array, checkpoints: Array) -> Int[Array, ""]:
    """How far to go for the next checkpoint, with `legs` to reverse from the present one.

    `checkpoints` counts the present one and those still free.
    """
    s = checkpoints.astype(jnp.float32)
    wanted = legs.astype(jnp.float32)

    # Find the fewest sweeps r whose reach, C(s + r, s), covers the legs.
    def falls_short(state: tuple[Array, Array]) -> Array:
        reach, _ = state
        return reach < wanted - 0.5  # whole numbers, but for round-off

    def another_sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reach, sweeps = state
        return reach * (s + sweeps + 1) / (sweeps + 1), sweeps + 1

    no_sweeps = jnp.float32(1), jnp.float32(0)
    reach, sweeps = lax.while_loop(falls_short, another_sweep, no_sweeps)

    # Leave as many legs after the next checkpoint as s - 1 checkpoints reverse: C(s - 1 + r, r).
    reach_of_one_fewer = jnp.round(reach * s / (s + sweeps)).astype(jnp.int32)
    distance = jnp.maximum(legs - reach_of_one_fewer, 1)
    return jnp.where(checkpoints > 1, distance, legs)


def _pull_back_leg(
    setup: Setup,
    rollout_setup: Setup,
    before: LongRun,
    after: _Checkpoint,
    samples_bar: SampledSolution,
    reversal: _Reversal,
    wanted: Sequence[bool],
) -> _Reversal:
    """Pull back the leg between two states, if it is the target.

    If it isn't, its ranges of steps and of output times are made empty, so that the loops over them
    do nothing.
    """
    is_target = take(reversal.legs_before, reversal.current) == reversal.target
    last_row = jnp.where(is_target, after.run.steps, before.steps)
    end_of_outputs = jnp.where(is_target, after.run.outputs, before.outputs)
    tape = after.run.tape(rollout_setup, last_row)
    buffer = tape.buffer if after.replayed is None else after.replayed
    size = block_size(setup)

    def pull_back(block: OutputBlock, carry: tuple[Cotangents, Array]) -> tuple[Cotangents, Array]:
        bars, ts_bar = carry
        # The time that is repeated to fill the last block must count only once.
        is_first_copy = block.indices == block.first + jnp.arange(size, dtype=jnp.int32)
        block_bar = samples_bar._replace(
            xs=take(samples_bar.xs, block.indices), ys=take(samples_bar.ys, block.indices)
        )
        block_bar = block_bar.filled_unless(is_first_copy, 0)

        recording = Recording(tape, buffer, block.sites)
        narrowed = block.narrow(setup)
        bars, block_ts_bar = pull_back_samples(narrowed, recording, block_bar, bars, wanted)
        block_ts_bar += lax.dynamic_slice_in_dim(ts_bar, block.first, size)
        return bars, block.write(ts_bar, block_ts_bar)

    carry = reversal.bars, reversal.ts_bar
    bars, ts_bar = for_each_block(setup, tape, before.outputs, end_of_outputs, pull_back, carry)
    bars = pull_back_steps(setup, tape, buffer, bars, wanted, after=before.steps)
    bars = bars.without_rows(setup, before.steps + 1, last_row)
    return reversal._replace(bars=bars, ts_bar=ts_bar)


def _move_on(reversal: _Reversal, after: _Checkpoint) -> _Reversal:
    """Go on from the leg's end, which may become a checkpoint; or back to the last checkpoint."""
    leg = take(reversal.legs_before, reversal.current)
    pulled_back = leg == reversal.target
    target = reversal.target - pulled_back.astype(jnp.int32)

    # The leg's end always goes above the top, and becomes a checkpoint if the top moves up to it.
    above = reversal.top + 1
    stack = jax.tree.map(lambda stack, leaf: put(stack, above, leaf), reversal.stack, after)
    legs_before = put(reversal.legs_before, above, leg + 1)
    is_due = leg + 1 == reversal.next_checkpoint
    top_going_on = jnp.where(is_due, above, reversal.top)

    # A checkpoint is spent once the leg that begins on it has been pulled back.
    is_spent = (take(reversal.legs_before, reversal.top) == leg) & (reversal.top > 0)
    top_going_back = reversal.top - is_spent.astype(jnp.int32)
    top = jnp.where(pulled_back, top_going_back, top_going_on)

    legs_before_top = take(legs_before, top)
    legs_left = target + 1 - legs_before_top
    checkpoints_left = legs_before.size - 1 - top
    return reversal._replace(
        stack=stack,
        legs_before=legs_before,
        top=top,
        current=jnp.where(pulled_back, top, above),
        next_checkpoint=legs_before_top + _legs_to_next_checkpoint(legs_left, checkpoints_left),
        target=target,
    )


def _begin_reversal(
    setup: Setup, rollout_setup: Setup, legs: Array, wanted: Sequence[bool], with_replay: bool
) -> _Reversal:
    """The state whose only checkpoint is the start, and whose target is the last leg."""
    rows, width = buffer_shape(rollout_setup)
    affordable = _NUMBERS_IN_CHECKPOINTS // (rows * width)
    checkpoints = min(max(affordable, _FEWEST), _MOST)
    slots = checkpoints + 1

    first = _Checkpoint(
        run=begin_run(rollout_setup, taped=True),
        replayed=_first_ring(setup) if with_replay else None,
    )
    ts = setup.problem.ts
    return _Reversal(
        stack=jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (slots, *leaf.shape)), first),
        legs_before=jnp.zeros(slots, jnp.int32),
        top=jnp.int32(0),
        current=jnp.int32(0),
        next_checkpoint=_legs_to_next_checkpoint(legs, jnp.int32(checkpoints)),
        target=legs - 1,
        bars=no_cotangents(setup, wanted),
        ts_bar=jnp.zeros(ts.size + block_size(setup), ts.dtype),
    )


def backward_by_legs(
    setup: Setup,
    rollout_setup: Setup,
    legs: Array,
    samples_bar: SampledSolution,
    wanted: Sequence[bool],
    with_replay: bool,
) -> Problem:
    """As `backward_pass`. It needs a replay if forward mode will differentiate it."""

    def take_one_leg(reversal: _Reversal) -> _Reversal:
        before = jax.tree.map(lambda stack: take(stack, reversal.current), reversal.stack)
        run = take_leg(rollout_setup, before.run)
        replayed = None
        if before.replayed is not None:
            replayed = _replay_leg(setup, rollout_setup, before.replayed, before.run, run)
        after = _Checkpoint(run, replayed)

        reversal = _pull_back_leg(
            setup, rollout_setup, before.run, after, samples_bar, reversal, wanted
        )
        return _move_on(reversal, after)

    start = _begin_reversal(setup, rollout_setup, legs, wanted, with_replay)
    end = lax.while_loop(lambda reversal: reversal.target >= 0, take_one_leg, start)
    ts_bar = end.ts_bar[: setup.problem.ts.size]
    return end.bars.as_problem(setup, ts_bar, wanted)
