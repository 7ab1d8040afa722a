"""Breakpoints that the edges of a network carry forward, with a channel for each edge.

A few edges echo the log as constant delays do. Many edges are each weak, so their kinks are left to
the error control. But they still echo a jump of the state: its time moves with the delay, and a
derivative would miss that unless the mesh lands there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from ..._jax.loops import any_member
from ..._jax.rows import take
from ..history.edges import NO_ROW, EdgeDelays
from ..history.gather import StepInputs
from ..history.lookup import Step
from ..history.tape import BreakpointRef
from ..scheme import Setup
from .interface import Attempt, BreakpointSource, Position, Verdict
from .log import SMOOTH, Breakpoint, BreakpointLog, followed_edges
from .propagation import earliest, echoes, passed_at_start
from .stop import StepEnd, head_for


class EdgeState(NamedTuple):
    """As `ScheduleState`, for the edges."""

    passed: Int[Array, " edges"]
    merged: Bool[Array, " edges"]


def _past_kinks(log: BreakpointLog, passed: Array) -> Array:
    """`passed`, moved on to the next jump of the state."""

    def skips(passed: Array) -> Array:
        return (passed < log.length) & (log.entry(passed).lineage.order > 0)

    def advance(passed: Array) -> Array:
        return passed + skips(passed).astype(jnp.int32)

    return lax.while_loop(lambda passed: any_member(jnp.any(skips(passed))), advance, passed)


class EdgePropagation(BreakpointSource[EdgeState]):
    """A network of many edges whose state can't jump does without it."""

    @staticmethod
    def applies(setup: Setup) -> bool:
        system, _, problem = setup
        return system.edges is not None and (system.edges.may_jump or followed_edges(problem) > 0)

    @property
    def delays(self) -> Array:
        return EdgeDelays(self.setup).delays

    @property
    def channels(self) -> int:
        return self.delays.size

    @property
    def most_logged(self) -> int:
        return self.setup.scheme.capacity if followed_edges(self.setup.problem) else 0

    def start(self) -> EdgeState:
        passed = passed_at_start(self.setup.problem, self.delays)
        return EdgeState(passed, jnp.zeros(passed.size, bool))

    def propose(self, state: EdgeState, at: Position) -> tuple[EdgeState, StepEnd]:
        _, scheme, problem = self.setup
        few = followed_edges(self.setup.problem) > 0
        passed = state.passed if few else _past_kinks(at.log, state.passed)
        candidates = echoes(at.log, passed, self.delays, seed=1)
        edge, lineage, merged = earliest(candidates, problem.start, passed, scheme.differentiated)
        lineage = lineage if few else lineage._replace(order=jnp.int32(SMOOTH))
        ref = BreakpointRef(take(candidates.origins, edge), self.first_channel + edge)
        time = take(candidates.times, edge)
        stop = head_for(
            self.setup, at.t, at.length, time, Breakpoint(ref, lineage, jnp.array(False))
        )
        # Without a breakpoint that the solve will reach, the other sources decide.
        t1 = jnp.where(stop.follows, stop.t1, jnp.inf)
        return EdgeState(passed, merged), stop._replace(t1=t1)

    def prepare(self, state: EdgeState, at: Position, step: Step) -> Step:
        channel = step.plan.target.channel
        note = step.plan.notes[EdgeDelays.name]
        edge = jnp.maximum(channel - self.first_channel, 0)
        row = jnp.where(self.owns(channel), at.log.entry(take(state.passed, edge)).row, NO_ROW)
        note = note._replace(parent_row=row, first_waiting=edge)
        return step._replace(plan=step.plan.with_note(EdgeDelays.name, note))

    def update(
        self, state: EdgeState, finding: PyTree, attempt: Attempt, verdict: Verdict
    ) -> EdgeState:
        stop = attempt.stop
        arrived = verdict.accept & stop.arrives & self.owns(stop.breakpoint.ref.channel)
        return state._replace(passed=state.passed + (state.merged & arrived).astype(jnp.int32))

    def moving_end(self, step: Step, inputs: StepInputs, otherwise: Array) -> Array:
        t0 = inputs.previous.t1
        channel = step.plan.target.channel
        delay = take(self.delays, jnp.maximum(channel - self.first_channel, 0))
        time = inputs.origin_time(self.setup, step.plan) + delay
        return jnp.where(self.owns(channel), t0 + step.fraction * (time - t0), otherwise)
