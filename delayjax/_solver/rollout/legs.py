"""A long run, as *legs* of as many steps as its ring buffer has room for.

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
from ..problem.flat import round_off
from ..scheme import Setup
from ..status import Code, Outcome
from . import loop
from .stalls import is_hopeless

Carry = TypeVar("Carry")
_BLOCK = 64


class Run(NamedTuple):
    """A long run between two legs."""

    state: loop.LoopState
    outputs: Int[Array, ""]
    """How many of the output times it has passed."""
    cramped: Bool[Array, ""]
    """Whether it ended because the ring is too short."""

    @property
    def running(self) -> Bool[Array, ""]:
        return self.state.progress.running

    @property
    def steps(self) -> Int[Array, ""]:
        return self.state.progress.row - 1

    def tape(self, setup: Setup, steps: Array | None = None) -> Tape:
        """The ring, as the tape of a solve that succeeded."""
        buffer, plans, fractions, _ = self.state.tables
        start = setup.problem.start
        outcome = Outcome.at_start(start).packed()
        return Tape(buffer, plans, fractions, self.steps if steps is None else steps, outcome)


def begin_run(setup: Setup, taped: bool) -> Run:
    """The run before its first leg."""
    state = loop.begin(setup, check_problem(setup).code, taped)
    return Run(state, jnp.int32(0), jnp.array(False))


def _stop_if(progress: loop.RolloutProgress, failed: Array) -> loop.RolloutProgress:
    code = jnp.where(failed & progress.running, int(Code.MAX_STEPS), progress.code)
    return progress._replace(code=code, running=progress.running & ~failed)


def take_leg(
    setup: Setup,
    run: Run,
    may_go_on: Callable[[loop.RolloutProgress], Array | bool] = lambda _: True,
) -> Run:
    """Step until the ring is full, or for as long as `may_go_on`."""
    problem = setup.problem
    tables, progress = run.state
    longest = jnp.max(problem.all_delays, initial=0)
    rows = len(tables.buffer)
    needed = progress.t - longest - 8 * round_off(progress.t, problem.start, longest)
    # Two rows more, as a step also reads the ends of those before the one that it needs.
    full = bisect_for(setup, tables.buffer, run.steps, needed) - 2 + rows - 1
    if setup.system.varying_delays:  # they get half of the ring, and `Crossings` holds them to it
        full = jnp.minimum(full, progress.row + rows // 2 - 4)
    cramped = run.running & (full - progress.row < rows // 4)
    state = loop.LoopState(tables, _stop_if(progress, cramped))
    tables, after = loop.advance(setup, state, lambda at: (at.row < full) & may_go_on(at))
    if setup.scheme.open_ended:
        after = _stop_if(after, is_hopeless(setup, tables.buffer, after.row - 1, after.breakpoints))
    ts = problem.ts + round_off(problem.ts, problem.start)  # as in `find_sites`
    finished = ~after.running & (after.code == Code.OK)
    passed = jnp.where(finished, ts.size, count_in(ts, jnp.nextafter(after.t, -jnp.inf)))
    outputs = jnp.where(after.code < Code.BAD_DELAY, passed, 0).astype(jnp.int32)
    return Run(loop.LoopState(tables, after), outputs, run.cramped | cramped)


def run_outcome(setup: Setup, run: Run) -> Float[Array, "7"]:
    """How the run ended."""
    tables, progress = run.state
    rows = len(run.state.tables.buffer)
    outcome = loop.outcome_of(setup, check_problem(setup), progress, tables.buffer)
    return outcome.with_short_ring(run.cramped, rows * 3 // 4 - 4).packed()


class Block(NamedTuple):
    """Some output times of one leg."""

    first: Int[Array, ""]
    """The index of the first among all."""
    indices: Int[Array, " block"]
    """Of each. The leg's last time fills up its last block."""
    sites: Sites

    def narrow(self, setup: Setup) -> Setup:
        """The set-up with just these times."""
        ts = take(setup.problem.ts, self.indices)
        return setup._replace(problem=setup.problem._replace(ts=ts))


def block_size(setup: Setup) -> int:
    """Arrays with a row for each output time need this many more, for the last block."""
    return min(setup.problem.ts.size, _BLOCK)


def for_each_block(
    setup: Setup,
    tape: Tape,
    outputs: tuple[Array, Array],
    visit: Callable[[Block, Carry], Carry],
    carry: Carry,
) -> Carry:
    """Fold `visit` over the output times in a range of indices."""
    size = block_size(setup)
    begin, end = outputs

    def next_block(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        first, carry = state
        indices = jnp.minimum(first + jnp.arange(size, dtype=jnp.int32), end - 1)
        problem = setup.problem._replace(ts=take(setup.problem.ts, indices))
        sites = find_sites(setup._replace(problem=lax.stop_gradient(problem)), tape)
        return first + size, visit(Block(first, indices, sites), carry)

    return lax.while_loop(lambda state: state[0] < end, next_block, (begin, carry))[1]


def sample_legs(
    setup: Setup,
    rolled: Setup,
    retrace: Callable[[Buffer, Run, Run], Buffer] | None = None,
    retraced: Buffer | None = None,
) -> tuple[SampledSolution, Run]:
    """The samples, with NaN where the run failed before; and its end.

    Args:
        setup: The problem.
        rolled: The same for the rollout, which may have an error-control tangent.
        retrace: For a derivative, replays a leg into the ring that begins as `retraced`.
    """
    system, _, problem = setup
    count = setup.problem.ts.size
    shapes = [(count + block_size(setup), n) for n in (problem.initial.size, system.output_size)]
    blank = [jnp.zeros(shape, problem.ts.dtype) for shape in shapes]

    def leg(
        state: tuple[Run, Buffer | None, list[Array]],
    ) -> tuple[Run, Buffer | None, list[Array]]:
        before, retraced, results = state
        after = take_leg(rolled, before)
        if retrace is not None and retraced is not None:
            retraced = retrace(retraced, before, after)
        tape = after.tape(rolled)
        buffer = tape.buffer if retraced is None else retraced

        def store(block: Block, results: list[Array]) -> list[Array]:
            own = block.narrow(setup)
            found = sample(own, block.sites, read_sites(own, buffer, block.sites))
            pairs = zip(results, (found.xs, found.ys), strict=True)
            return [lax.dynamic_update_slice_in_dim(a, b, block.first, 0) for a, b in pairs]

        outputs = before.outputs, after.outputs
        return after, retraced, for_each_block(setup, tape, outputs, store, results)

    start = begin_run(rolled, taped=retrace is not None), retraced, blank
    run, _, (xs, ys) = lax.while_loop(lambda state: state[0].running, leg, start)
    # As a factor, the NaN also reaches derivatives.
    known = jnp.where(jnp.arange(count, dtype=jnp.int32) < run.outputs, 1, jnp.nan).astype(xs.dtype)
    xs, ys = (known[:, None] * values[:count] for values in (xs, ys))
    return SampledSolution(xs, ys, jnp.zeros((0, 2), xs.dtype)), run
