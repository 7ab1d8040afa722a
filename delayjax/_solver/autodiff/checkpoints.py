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
from ..rollout.legs import Block, Run, begin_run, block_size, for_each_block, sample_legs, take_leg
from ..scheme import Setup
from .backward import Cotangents, Recording, no_cotangents, pull_back_samples, pull_back_steps
from .replay import replay

_NUMBERS_IN_CHECKPOINTS = 2**24
_FEWEST = 3
_MOST = 32


class _Checkpoint(NamedTuple):
    run: Run
    retraced: Buffer | None
    """For a higher derivative, the replayed ring, which carries tangents."""


class _Sweep(NamedTuple):
    stack: _Checkpoint
    """Each leaf has a slot for each checkpoint, and one more for the state between two."""
    legs: Int[Array, " slots"]
    """How many legs lie before each slot's state."""
    top: Int[Array, ""]
    current: Int[Array, ""]
    """The slot from which the next leg begins: `top`, or the one above."""
    next_checkpoint: Int[Array, ""]
    target: Int[Array, ""]
    """The leg that is to be pulled back next."""
    bars: Cotangents
    ts_bar: Array


def _first_ring(setup: Setup) -> Buffer:
    return put(empty_buffer(setup), 0, initial_segment(setup).packed())


def _retrace(setup: Setup, rolled: Setup, ring: Buffer, before: Run, after: Run) -> Buffer:
    return replay(setup, after.tape(rolled), resume=(ring, before.steps))


def forward_by_legs(setup: Setup, rolled: Setup) -> SampledSolution:
    """The samples, as a function of `setup` that forward mode can differentiate."""
    return sample_legs(setup, rolled, partial(_retrace, setup, rolled), _first_ring(setup))[0]


def count_legs(rolled: Setup) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """How many legs the run takes, and how many output times it reaches."""
    run, legs = lax.while_loop(
        lambda state: state[0].running,
        lambda state: (take_leg(rolled, state[0]), state[1] + 1),
        (begin_run(rolled, taped=False), jnp.int32(0)),
    )
    return legs, run.outputs


def _stride(legs: Array, checkpoints: Array) -> Int[Array, ""]:
    """How far to go for the next checkpoint, with `legs` to reverse from the present one."""
    s = checkpoints.astype(jnp.float32)
    wanted = legs.astype(jnp.float32)

    def another_sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reach, sweeps = state
        return reach * (s + sweeps + 1) / (sweeps + 1), sweeps + 1

    start = jnp.float32(1), jnp.float32(0)
    reach, sweeps = lax.while_loop(lambda state: state[0] < wanted - 0.5, another_sweep, start)
    with_one_fewer = jnp.round(reach * s / (s + sweeps)).astype(jnp.int32)
    return jnp.where(checkpoints > 1, jnp.maximum(legs - with_one_fewer, 1), legs)


def _pull_back_leg(
    setup: Setup,
    rolled: Setup,
    ends: tuple[_Checkpoint, _Checkpoint],
    samples_bar: SampledSolution,
    sweep: _Sweep,
    wanted: Sequence[bool],
) -> tuple[Cotangents, Array]:
    """Pull back the leg between two states, if it is the target. If not, its ranges are empty."""
    (before, _), (after, retraced) = ends
    is_target = take(sweep.legs, sweep.current) == sweep.target
    tape = after.tape(rolled, jnp.where(is_target, after.steps, before.steps))
    buffer = tape.buffer if retraced is None else retraced
    size = block_size(setup)

    def pull_back(block: Block, state: tuple[Cotangents, Array]) -> tuple[Cotangents, Array]:
        is_own = block.indices == block.first + jnp.arange(size, dtype=jnp.int32)
        xs, ys = (take(bar, block.indices) for bar in (samples_bar.xs, samples_bar.ys))
        bar = SampledSolution(xs, ys, samples_bar.events).filled_unless(is_own, 0)
        recording = Recording(tape, buffer, block.sites)
        bars, ts_bar = pull_back_samples(block.narrow(setup), recording, bar, state[0], wanted)
        ts_bar += lax.dynamic_slice_in_dim(state[1], block.first, size)
        return bars, lax.dynamic_update_slice_in_dim(state[1], ts_bar, block.first, 0)

    outputs = before.outputs, jnp.where(is_target, after.outputs, before.outputs)
    bars, ts_bar = for_each_block(setup, tape, outputs, pull_back, (sweep.bars, sweep.ts_bar))
    bars = pull_back_steps(setup, tape, buffer, bars, wanted, after=before.steps)
    return bars.without_rows(setup, before.steps + 1, tape.steps), ts_bar


def _move_on(sweep: _Sweep, after: _Checkpoint) -> _Sweep:
    """Go on from the leg's end, which may become a checkpoint; or back to the last checkpoint."""
    leg = take(sweep.legs, sweep.current)
    above = sweep.top + 1
    slots = sweep.legs.size
    pulled = leg == sweep.target
    keeps = leg + 1 == sweep.next_checkpoint
    spent = (take(sweep.legs, sweep.top) == leg) & (sweep.top > 0)
    top = jnp.where(pulled, sweep.top - spent.astype(jnp.int32), jnp.where(keeps, above, sweep.top))
    legs = put(sweep.legs, above, leg + 1)
    target = sweep.target - pulled.astype(jnp.int32)
    last = take(legs, top)
    return sweep._replace(
        stack=jax.tree.map(lambda stack, leaf: put(stack, above, leaf), sweep.stack, after),
        legs=legs,
        top=top,
        current=jnp.where(pulled, top, above),
        next_checkpoint=last + _stride(target + 1 - last, slots - 1 - top),
        target=target,
    )


def backward_by_legs(
    setup: Setup,
    rolled: Setup,
    legs: Array,
    samples_bar: SampledSolution,
    wanted: Sequence[bool],
    retraces: bool,
) -> Problem:
    """As `backward_pass`. `retraces` says whether forward mode will differentiate this."""
    rows, width = buffer_shape(rolled)
    ts = setup.problem.ts
    zero = jnp.int32(0)
    slots = min(max(_NUMBERS_IN_CHECKPOINTS // (rows * width), _FEWEST), _MOST) + 1

    def take_one(sweep: _Sweep) -> _Sweep:
        before = jax.tree.map(lambda stack: take(stack, sweep.current), sweep.stack)
        run = take_leg(rolled, before.run)
        ring = before.retraced
        after = _Checkpoint(
            run, None if ring is None else _retrace(setup, rolled, ring, before.run, run)
        )
        bars, ts_bar = _pull_back_leg(setup, rolled, (before, after), samples_bar, sweep, wanted)
        return _move_on(sweep._replace(bars=bars, ts_bar=ts_bar), after)

    first = _Checkpoint(begin_run(rolled, taped=True), _first_ring(setup) if retraces else None)
    sweep = _Sweep(
        stack=jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (slots, *leaf.shape)), first),
        legs=jnp.zeros(slots, jnp.int32),
        top=zero,
        current=zero,
        next_checkpoint=_stride(legs, zero + slots - 1),
        target=legs - 1,
        bars=no_cotangents(setup, wanted),
        ts_bar=jnp.zeros(ts.size + block_size(setup), ts.dtype),
    )
    sweep = lax.while_loop(lambda sweep: sweep.target >= 0, take_one, sweep)
    return sweep.bars.as_problem(setup, sweep.ts_bar[: ts.size], wanted)
