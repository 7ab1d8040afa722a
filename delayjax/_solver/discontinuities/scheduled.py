"""Breakpoints known ahead of time: the primary ones, and those that constant delays propagate.

There is a channel for each constant delay, then one for each input, one for the switching times,
and one that only the start comes through. A delay's channel replays the log of breakpoints one
delay later. Only the next breakpoint of each channel is ever worked out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ..._jax.rows import count_in, take
from ..history.constant_delays import ConstantDelays, DelayWindows
from ..history.gather import StepInputs
from ..history.lookup import Step
from ..history.segment import DenseSegment
from ..history.tape import BreakpointRef, StepPlan
from ..problem.flat import Arrival, FlatContext, Problem, round_off, slack
from ..scheme import Setup
from .interface import Attempt, BreakpointSource, Jump, Position, Verdict
from .log import Breakpoint, primary_lineage
from .propagation import NextBreakpoints, earliest, is_smooth, passed_at_start, propagate
from .stop import StepEnd, head_for


class ScheduleState(NamedTuple):
    """How far each channel has got."""

    passed: Int[Array, " channels"]
    """How many breakpoints have come through each."""
    merged: Bool[Array, " channels"]
    """The channels that advance when the proposed breakpoint is reached."""
    last_rows: Int[Array, " delays"]
    """The row at which each delay's look-ups last ended, and from which the next ones walk."""


def switch_channel(problem: Problem) -> int:
    """The channel of the switching times."""
    return problem.delays.size + len(problem.input_times)


def count_scheduled_channels(problem: Problem) -> int:
    """How many channels this source has: the last two are the switches' and the start's."""
    return switch_channel(problem) + 2


def start_ref(problem: Problem) -> BreakpointRef:
    """The breakpoint on which the first step begins."""
    start_channel = switch_channel(problem) + 1
    return BreakpointRef(origin=jnp.int32(problem.start_index), channel=jnp.int32(start_channel))


class Scheduled(BreakpointSource[ScheduleState]):
    """Every model has this source, and its channels come first."""

    @staticmethod
    def applies(setup: Setup) -> bool:
        return True

    @property
    def channels(self) -> int:
        return count_scheduled_channels(self.setup.problem)

    @property
    def most_logged(self) -> int:
        """Every sequence of delays from every primary breakpoint, as if none were merged."""
        system, scheme, problem = self.setup
        if system.neutral:
            return scheme.capacity
        # Jumps and their kinks are propagated beyond `generations`, hence the longer sequences.
        lengths = range(scheme.generations + 3)
        sequences = sum(problem.delays.size**length for length in lengths)
        return problem.orders.size * sequences

    def start(self) -> ScheduleState:
        problem = self.setup.problem
        just_before_start = problem.start - round_off(problem.start)
        by_delays = passed_at_start(problem, problem.delays)
        stated_times = (*problem.input_times, problem.switch_times)
        stated = [count_in(times, just_before_start)[None] for times in stated_times]

        passed = jnp.concatenate([by_delays, *stated])
        return ScheduleState(
            passed=passed, merged=jnp.zeros(passed.size, bool), last_rows=jnp.zeros_like(by_delays)
        )

    def _next_propagated(self, state: ScheduleState, at: Position) -> NextBreakpoints:
        """The next breakpoint of each delay."""
        delays = self.setup.problem.delays
        found = propagate(at.log, state.passed[: delays.size], delays, seed=0)
        if not self.setup.system.neutral:
            return found

        # A neutral equation smooths nothing. But through a delay of zero, a breakpoint would then
        # give rise to itself without end.
        vanishes = (delays <= round_off(found.times)) & jnp.isfinite(found.times)
        order = found.lineages.order - (~vanishes).astype(jnp.int32)
        return found._replace(lineages=found.lineages._replace(order=order))

    def _next_primaries(self, state: ScheduleState, at: Position) -> NextBreakpoints:
        """The next sample time of each input, and then the next switching time."""
        problem = self.setup.problem
        offsets = problem.input_offsets
        # Among the primaries the switches come before the inputs; among the channels, after them.
        switches_begin = problem.history_times.size
        switches_end = offsets[0]
        begins = np.array([*offsets[:-1], switches_begin], np.int32)
        ends = np.array([*offsets[1:], switches_end], np.int32)

        index = state.passed[problem.delays.size :] + begins
        times = jnp.where(index < ends, take(at.primaries, index), jnp.inf)
        return NextBreakpoints(times, origins=index, lineages=primary_lineage(problem, index))

    def propose(self, state: ScheduleState, at: Position) -> tuple[ScheduleState, StepEnd]:
        problem = self.setup.problem
        propagated = self._next_propagated(state, at)
        primaries = self._next_primaries(state, at)
        candidates = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), propagated, primaries)

        # The switch waits for all others, even for smooth ones, which may have a rough one behind
        # them. So a jump sees delayed states and inputs from the right.
        is_switch = np.arange(candidates.times.size) == switch_channel(problem)
        waits = is_smooth(candidates.lineages) | is_switch
        channel, lineage, merged = earliest(candidates, problem.start, waits.astype(jnp.int32))

        ref = BreakpointRef(take(candidates.origins, channel), channel)
        breakpoint = Breakpoint(ref, lineage, is_primary=channel >= problem.delays.size)
        stop = head_for(self.setup, at.t, at.length, take(candidates.times, channel), breakpoint)
        return state._replace(merged=merged), stop

    def prepare(self, state: ScheduleState, at: Position, step: Step) -> Step:
        """Set the stage, the pieces of the inputs, and the rows that each delay reads."""
        delays = self.setup.problem.delays
        passed = state.passed[: delays.size]
        first_row, last_row = at.log.rows_after(passed, at.row)

        # A delay reads the step itself if it is shorter, or if its smooth stretch begins with it.
        exceeds_delay = step.t1 - at.t > delays * (1 + slack(at.t)) + round_off(at.t)
        reads_own_step = (last_row == at.row) & (exceeds_delay | (first_row == at.row))
        windows = DelayWindows(
            passed=passed,
            first_row=jnp.maximum(first_row, state.last_rows),
            last_row=jnp.where(reads_own_step, at.row, jnp.clip(last_row, 0, at.row - 1)),
        )

        plan = step.plan._replace(stage=state.passed[-1], pieces=state.passed[delays.size : -1])
        return step._replace(plan=plan.with_note(ConstantDelays.name, windows))

    def jump(self, plan: StepPlan, previous: DenseSegment) -> Jump | None:
        system = self.setup.system
        problem = self.setup.problem
        jump = system.jump
        if jump is None:
            return None
        origin, channel = plan.arrival
        switched = channel == switch_channel(problem)

        def new_state(x: Array, ctx: FlatContext) -> Array:
            arrival = Arrival(
                switched=switched,
                primary=origin,
                delay=jnp.minimum(channel, problem.delays.size),
                slope=previous.slope(previous.t1),
                plan=plan,
            )
            return jump(problem.params, previous.t1, x, ctx, arrival)

        if not system.jumps_everywhere:
            return Jump(switched, new_state)
        fires = channel >= 0
        if system.events:
            is_closing_step = plan.target.channel >= self.channels
            fires |= is_closing_step
        return Jump(fires, new_state)

    def update(
        self, state: ScheduleState, review: PyTree, attempt: Attempt, verdict: Verdict
    ) -> ScheduleState:
        advances = state.merged & self.has_arrived(attempt, verdict)
        rows_read = attempt.indices.lookups[ConstantDelays.name]
        last_read = jnp.max(rows_read, axis=0, initial=0)
        return ScheduleState(
            passed=state.passed + advances.astype(jnp.int32),
            merged=jnp.zeros_like(state.merged),
            last_rows=jnp.where(verdict.accept, last_read, state.last_rows),
        )

    def moving_end(self, step: Step, inputs: StepInputs, otherwise: Array) -> Array:
        """The end moves with the breakpoint ahead, by its fraction of the way there."""
        delays = self.setup.problem.delays
        t0 = inputs.previous.t1
        channel = step.plan.target.channel

        # No delay belongs to the channel of an input or a switch, for which the sum is zero.
        is_channel = jnp.arange(delays.size, dtype=jnp.int32) == channel
        delay = jnp.sum(jnp.where(is_channel, delays, 0))
        time = inputs.origin_time(self.setup, step.plan) + delay
        return jnp.where(self.owns(channel), t0 + step.fraction * (time - t0), otherwise)
