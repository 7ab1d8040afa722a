"""Breakpoints known ahead of time: the primary ones, and their echoes by constant delays.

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
from ..history.tape import BreakpointRef, Plan
from ..problem.flat import Arrival, FlatContext, Problem, round_off, slack
from ..scheme import Setup
from .interface import Attempt, BreakpointSource, Jump, Position, Verdict
from .log import Breakpoint, primary_lineage
from .propagation import Candidates, earliest, echoes, is_smooth, passed_at_start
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


def start_ref(problem: Problem) -> BreakpointRef:
    """The breakpoint on which the first step begins."""
    return BreakpointRef(jnp.int32(problem.start_index), jnp.int32(switch_channel(problem) + 1))


class Scheduled(BreakpointSource[ScheduleState]):
    """Every model has this source, and its channels come first."""

    @staticmethod
    def applies(setup: Setup) -> bool:
        return True

    @property
    def channels(self) -> int:
        return switch_channel(self.setup.problem) + 2

    @property
    def most_logged(self) -> int:
        """Every sequence of delays from every primary breakpoint, as if none were merged."""
        system, scheme, problem = self.setup
        if system.neutral:
            return scheme.capacity
        sequences = sum(problem.delays.size**length for length in range(scheme.generations + 3))
        return problem.orders.size * sequences

    def start(self) -> ScheduleState:
        problem = self.setup.problem
        before = problem.start - round_off(problem.start)
        echoed = passed_at_start(problem, problem.delays)
        stated = [count_in(ts, before)[None] for ts in (*problem.input_times, problem.switch_times)]
        passed = jnp.concatenate([echoed, *stated])
        return ScheduleState(passed, jnp.zeros(passed.size, bool), jnp.zeros_like(echoed))

    def _echoes(self, state: ScheduleState, at: Position) -> Candidates:
        system, _, problem = self.setup
        found = echoes(at.log, state.passed[: problem.delays.size], problem.delays, seed=0)
        if not system.neutral:
            return found
        # A neutral equation smooths nothing. But through a delay of zero, a breakpoint would then
        # give rise to itself without end.
        vanishes = (problem.delays <= round_off(found.times)) & jnp.isfinite(found.times)
        order = found.lineages.order - (~vanishes).astype(jnp.int32)
        return found._replace(lineages=found.lineages._replace(order=order))

    def _primaries(self, state: ScheduleState, at: Position) -> Candidates:
        problem = self.setup.problem
        offsets = self.setup.problem.input_offsets
        # Among the primaries the switches come before the inputs; among the channels, after them.
        begins = np.array([*offsets[:-1], problem.history_times.size], np.int32)
        ends = np.array([*offsets[1:], offsets[0]], np.int32)
        index = state.passed[problem.delays.size :] + begins
        times = jnp.where(index < ends, take(at.primaries, index), jnp.inf)
        return Candidates(times, index, primary_lineage(problem, index))

    def propose(self, state: ScheduleState, at: Position) -> tuple[ScheduleState, StepEnd]:
        problem = self.setup.problem
        groups = self._echoes(state, at), self._primaries(state, at)
        found = jax.tree.map(lambda *both: jnp.concatenate(both), *groups)
        # The switch waits for all others, even for smooth ones, which may have a rough one behind
        # them. So a jump sees delayed states and inputs from the right.
        waits = is_smooth(found.lineages) | (np.arange(found.times.size) == switch_channel(problem))
        channel, lineage, merged = earliest(found, problem.start, waits.astype(jnp.int32))
        ref = BreakpointRef(take(found.origins, channel), channel)
        breakpoint = Breakpoint(ref, lineage, is_primary=channel >= problem.delays.size)
        stop = head_for(self.setup, at.t, at.length, take(found.times, channel), breakpoint)
        return state._replace(merged=merged), stop

    def prepare(self, state: ScheduleState, at: Position, step: Step) -> Step:
        delays = self.setup.problem.delays
        row = at.row
        passed = state.passed[: delays.size]
        first, last = at.log.rows_after(passed, row)
        reach = delays * (1 + slack(at.t)) + round_off(at.t)
        short = (last == row) & ((step.t1 - at.t > reach) | (first == row))
        last = jnp.where(short, row, jnp.clip(last, 0, row - 1))
        windows = DelayWindows(passed, jnp.maximum(first, state.last_rows), last)
        plan = step.plan._replace(stage=state.passed[-1], pieces=state.passed[delays.size : -1])
        return step._replace(plan=plan.with_note(ConstantDelays.name, windows))

    def jump(self, plan: Plan, previous: DenseSegment) -> Jump | None:
        system, _, problem = self.setup
        if (jump := system.jump) is None:
            return None
        origin, channel = plan.arrival
        switched = channel == switch_channel(problem)

        def new_state(x: Array, ctx: FlatContext) -> Array:
            delay = jnp.minimum(channel, problem.delays.size)
            arrival = Arrival(switched, origin, delay, previous.slope(previous.t1), plan)
            return jump(problem.params, previous.t1, x, ctx, arrival)

        fires = channel >= 0 if system.jumps_everywhere else switched
        if system.jumps_everywhere and system.events:
            fires |= plan.target.channel >= self.channels  # a closing step
        return Jump(fires, new_state)

    def update(
        self, state: ScheduleState, finding: PyTree, attempt: Attempt, verdict: Verdict
    ) -> ScheduleState:
        stop = attempt.stop
        arrived = verdict.accept & stop.arrives & self.owns(stop.breakpoint.ref.channel)
        reached = jnp.max(attempt.indices.lookups[ConstantDelays.name], axis=0, initial=0)
        return ScheduleState(
            passed=state.passed + (state.merged & arrived).astype(jnp.int32),
            merged=jnp.zeros_like(state.merged),
            last_rows=jnp.where(verdict.accept, reached, state.last_rows),
        )

    def moving_end(self, step: Step, inputs: StepInputs, otherwise: Array) -> Array:
        """The end moves with the breakpoint ahead, by its fraction of the way there."""
        delays = self.setup.problem.delays
        t0 = inputs.previous.t1
        channel = step.plan.target.channel
        delay = jnp.sum(jnp.where(jnp.arange(delays.size, dtype=jnp.int32) == channel, delays, 0))
        time = inputs.origin_time(self.setup, step.plan) + delay
        return jnp.where(self.owns(channel), t0 + step.fraction * (time - t0), otherwise)
