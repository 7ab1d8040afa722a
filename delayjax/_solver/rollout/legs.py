"""A long run, as *legs* of as many steps as fit in its ring buffer.

A leg overwrites only rows that are older than the longest delay. After each leg the output times
that it passed are read, a block at a time, so they must be sorted.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.rows import count_in, take
from ..history.buffer import Buffer, bisect_for
from ..history.sampling import SampledSolution, Sites, find_sites, read_sites, sample
from ..history.tape import Tape
from ..problem.checks import check_problem
from ..problem.flat import Problem, round_off
from ..scheme import Setup
from ..status import Code, Outcome
from . import loop
from .stalls import is_hopeless

Carry = TypeVar("Carry")
_BLOCK = 64
"""How many output times are read at once."""


class LongRun(NamedTuple):
    """A long run between two legs."""

    state: loop.LoopState
    outputs: Int[Array, ""]
    """How many of the output times it has passed."""
    ring_too_short: Bool[Array, ""]
    """Whether it ended because the longest delay spans too much of the ring."""

    @property
    def running(self) -> Bool[Array, ""]:
        return self.state.progress.running

    @property
    def steps(self) -> Int[Array, ""]:
        return self.state.progress.row - 1

    def tape(self, setup: Setup, steps: Array | None = None) -> Tape:
        """The ring, as the tape of a solve that succeeded. With `steps`, it ends at that row."""
        tables = self.state.tables
        return Tape(
            buffer=tables.buffer,
            plans=tables.plans,
            fractions=tables.fractions,
            steps=self.steps if steps is None else steps,
            outcome=Outcome.at_start(setup.problem.start).packed(),
        )


def begin_run(setup: Setup, taped: bool) -> LongRun:
    """The run before its first leg."""
    state = loop.begin(setup, check_problem(setup).code, taped)
    return LongRun(state, outputs=jnp.int32(0), ring_too_short=jnp.array(False))


def _stop_if(progress: loop.RolloutProgress, failed: Array) -> loop.RolloutProgress:
    """If `failed`, the progress of a run that has ended for lack of steps."""
    code = jnp.where(failed & progress.running, int(Code.MAX_STEPS), progress.code)
    return progress._replace(code=code, running=progress.running & ~failed)


def _end_of_leg(setup: Setup, run: LongRun) -> Int[Array, ""]:
    """The first row that the next leg must not fill, as it would replace one still needed."""
    problem = setup.problem
    tables, progress = run.state
    rows = len(tables.buffer)

    longest = jnp.max(problem.all_delays, initial=0)
    oldest_time = progress.t - longest - 8 * round_off(progress.t, problem.start, longest)
    # Two rows more, as a step also reads the ends of those before the one that it needs.
    oldest_row = bisect_for(setup, tables.buffer, run.steps, oldest_time) - 2
    end = oldest_row + rows - 1
    if setup.system.varying_delays:  # they get half of the ring, and `Crossings` holds them to it
        end = jnp.minimum(end, progress.row + rows // 2 - 4)
    return end


def _count_outputs_passed(problem: Problem, progress: loop.RolloutProgress) -> Int[Array, ""]:
    """How many output times can be read by now. After bad input, none."""
    ts = problem.ts + round_off(problem.ts, problem.start)  # as in `find_sites`
    # A time on the leg's very end waits for the next leg, since a jump is read from the right.
    before_now = count_in(ts, jnp.nextafter(progress.t, -jnp.inf))
    finished = ~progress.running & (progress.code == Code.OK)
    passed = jnp.where(finished, ts.size, before_now)
    return jnp.where(progress.code < Code.BAD_DELAY, passed, 0).astype(jnp.int32)


def take_leg(
    setup: Setup,
    run: LongRun,
    may_go_on: Callable[[loop.RolloutProgress], Array | bool] = lambda _: True,
) -> LongRun:
    """Step until the ring is full, or for as long as `may_go_on`."""
    tables, progress = run.state
    end = _end_of_leg(setup, run)
    shortest_leg = len(tables.buffer) // 4
    ring_too_short = run.running & (end - progress.row < shortest_leg)
    progress = _stop_if(progress, ring_too_short)

    def within_leg(progress: loop.RolloutProgress) -> Array:
        return (progress.row < end) & may_go_on(progress)

    tables, progress = loop.advance(setup, loop.LoopState(tables, progress), within_leg)
    if setup.scheme.open_ended:
        hopeless = is_hopeless(setup, tables.buffer, progress.row - 1, progress.breakpoints)
        progress = _stop_if(progress, hopeless)

    return LongRun(
        state=loop.LoopState(tables, progress),
        outputs=_count_outputs_passed(setup.problem, progress),
        ring_too_short=run.ring_too_short | ring_too_short,
    )


def run_outcome(setup: Setup, run: LongRun) -> Float[Array, "7"]:
    """How the run ended, as a packed `Outcome`."""
    tables, progress = run.state
    outcome = loop.outcome_of(setup, check_problem(setup), progress, tables.buffer)
    # What the shortest leg and the margins of `_end_of_leg` leave for the longest delay.
    kept_steps = len(tables.buffer) * 3 // 4 - 4
    return outcome.with_short_ring(run.ring_too_short, kept_steps).packed()


def _with_times_at(problem: Problem, indices: Array) -> Problem:
    return problem._replace(ts=take(problem.ts, indices))


class OutputBlock(NamedTuple):
    """Some output times of one leg."""

    first: Int[Array, ""]
    """The index of its first time among all output times."""
    indices: Int[Array, " block"]
    """That of each time. The leg's last time is repeated to fill its last block."""
    sites: Sites

    def narrow(self, setup: Setup) -> Setup:
        """The set-up with just these times."""
        return setup._replace(problem=_with_times_at(setup.problem, self.indices))

    def write(self, table: Array, rows: Array) -> Array:
        """A table with a row for each output time, with this block's replaced."""
        return lax.dynamic_update_slice_in_dim(table, rows, self.first, axis=0)


def block_size(setup: Setup) -> int:
    """The times in a block. An array that blocks are written into needs this many spare rows."""
    return min(setup.problem.ts.size, _BLOCK)


def for_each_block(
    setup: Setup,
    tape: Tape,
    begin: Array,
    end: Array,
    visit: Callable[[OutputBlock, Carry], Carry],
    carry: Carry,
) -> Carry:
    """Fold `visit` over the output times from the index `begin` up to `end`, which is left out."""
    size = block_size(setup)

    def has_more(state: tuple[Array, Carry]) -> Array:
        first, _ = state
        return first < end

    def next_block(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        first, carry = state
        indices = jnp.minimum(first + jnp.arange(size, dtype=jnp.int32), end - 1)
        problem = lax.stop_gradient(_with_times_at(setup.problem, indices))
        sites = find_sites(setup._replace(problem=problem), tape)
        return first + size, visit(OutputBlock(first, indices, sites), carry)

    _, carry = lax.while_loop(has_more, next_block, (begin, carry))
    return carry


class _SampledRun(NamedTuple):
    """A long run between two legs, with the samples taken so far."""

    run: LongRun
    replayed: Buffer | None
    """For a derivative, a replay of the run's ring."""
    xs: Float[Array, "times+block n"]
    ys: Float[Array, "times+block outputs"]


def sample_legs(
    setup: Setup,
    rollout_setup: Setup,
    replay_leg: Callable[[Buffer, LongRun, LongRun], Buffer] | None = None,
    replayed: Buffer | None = None,
) -> tuple[SampledSolution, LongRun]:
    """The samples, with NaN where the run failed before; and the run at its end.

    Args:
        setup: The problem.
        rollout_setup: The same for the rollout, which may have an error-control tangent.
        replay_leg: For a derivative. It takes a ring and the run before and after a leg, and
            replays the leg into that ring. The samples are then read from there.
        replayed: That ring before the first leg.
    """

    def take_and_sample(state: _SampledRun) -> _SampledRun:
        before = state.run
        after = take_leg(rollout_setup, before)
        tape = after.tape(rollout_setup)
        buffer = tape.buffer
        replayed = None
        if replay_leg is not None and state.replayed is not None:
            replayed = replay_leg(state.replayed, before, after)
            buffer = replayed

        def store(block: OutputBlock, tables: tuple[Array, Array]) -> tuple[Array, Array]:
            xs, ys = tables
            narrowed = block.narrow(setup)
            samples = sample(narrowed, block.sites, read_sites(narrowed, buffer, block.sites))
            return block.write(xs, samples.xs), block.write(ys, samples.ys)

        tables = state.xs, state.ys
        xs, ys = for_each_block(setup, tape, before.outputs, after.outputs, store, tables)
        return _SampledRun(after, replayed, xs, ys)

    problem = setup.problem
    count = problem.ts.size
    dtype = problem.ts.dtype
    rows = count + block_size(setup)
    start = _SampledRun(
        run=begin_run(rollout_setup, taped=replay_leg is not None),
        replayed=replayed,
        xs=jnp.zeros((rows, problem.initial.size), dtype),
        ys=jnp.zeros((rows, setup.system.output_size), dtype),
    )
    end = lax.while_loop(lambda state: state.run.running, take_and_sample, start)

    # As a factor, the NaN also reaches derivatives.
    reached = jnp.arange(count, dtype=jnp.int32) < end.run.outputs
    one_or_nan = jnp.where(reached, 1, jnp.nan).astype(dtype)[:, None]
    samples = SampledSolution(
        xs=one_or_nan * end.xs[:count],
        ys=one_or_nan * end.ys[:count],
        events=jnp.zeros((0, 2), dtype),  # a model that declares events has no long runs
    )
    return samples, end.run
