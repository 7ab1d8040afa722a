"""The discontinuities that the edges of a network propagate, with a channel for each edge.

A few edges propagate the log as constant delays do. Many edges are each weak, so their kinks are
left to the error control. But they still propagate a jump of the state: its time moves with the
delay, and a derivative would miss that unless the mesh lands there.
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
from .propagation import earliest, passed_at_start, propagate
from .stop import StepEnd, head_for


class EdgeState(NamedTuple):
    """How far each edge has got in the log."""

    passed: Int[Array, " edges"]
    """How many entries each has passed."""
    merged: Bool[Array, " edges"]
    """The edges that advance when the proposed breakpoint is reached."""


def _skip_kinks(log: BreakpointLog, passed: Array) -> Array:
    """`passed`, moved on to the next jump of the state."""

    def skips(passed: Array) -> Array:
        return (passed < log.length) & (log.entry(passed).lineage.order > 0)

    def advance(passed: Array) -> Array:
        return passed + skips(passed).astype(jnp.int32)

    def any_skips(passed: Array) -> Array:
        return any_member(jnp.any(skips(passed)))

    return lax.while_loop(any_skips, advance, passed)


class EdgePropagation(BreakpointSource[EdgeState]):
    """A network of many edges whose state can't jump does without it."""

    @staticmethod
    def applies(setup: Setup) -> bool:
        edges = setup.system.edges
        return edges is not None and (edges.may_jump or followed_edges(setup.problem) > 0)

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
        return EdgeState(passed, merged=jnp.zeros(passed.size, bool))

    def propose(self, state: EdgeState, at: Position) -> tuple[EdgeState, StepEnd]:
        setup = self.setup
        follows_kinks = followed_edges(setup.problem) > 0
        passed = state.passed if follows_kinks else _skip_kinks(at.log, state.passed)
        candidates = propagate(at.log, passed, self.delays, seed=1)

        # Edges that tie go in the order of the log, which `EdgeNote` relies on.
        edge, lineage, merged = earliest(
            candidates, setup.problem.start, ranks=passed, separate=setup.scheme.differentiated
        )
        if not follows_kinks:
            lineage = lineage._replace(order=jnp.int32(SMOOTH))
        ref = BreakpointRef(take(candidates.origins, edge), self.first_channel + edge)
        breakpoint = Breakpoint(ref, lineage, is_primary=jnp.array(False))
        stop = head_for(setup, at.t, at.length, take(candidates.times, edge), breakpoint)

        # Without a breakpoint that the solve will reach, the other sources decide.
        t1 = jnp.where(stop.follows, stop.t1, jnp.inf)
        return EdgeState(passed, merged), stop._replace(t1=t1)

    def prepare(self, state: EdgeState, at: Position, step: Step) -> Step:
        channel = step.plan.target.channel
        edge = jnp.maximum(channel - self.first_channel, 0)
        parent = at.log.entry(take(state.passed, edge))
        parent_row = jnp.where(self.owns(channel), parent.row, NO_ROW)

        note = step.plan.notes[EdgeDelays.name]._replace(parent_row=parent_row, first_waiting=edge)
        return step._replace(plan=step.plan.with_note(EdgeDelays.name, note))

    def update(
        self, state: EdgeState, review: PyTree, attempt: Attempt, verdict: Verdict
    ) -> EdgeState:
        advances = state.merged & self.has_arrived(attempt, verdict)
        return state._replace(passed=state.passed + advances.astype(jnp.int32))

    def moving_end(self, step: Step, inputs: StepInputs, otherwise: Array) -> Array:
        """The end moves with the breakpoint ahead, by its fraction of the way there."""
        t0 = inputs.previous.t1
        channel = step.plan.target.channel
        edge = jnp.maximum(channel - self.first_channel, 0)
        time = inputs.origin_time(self.setup, step.plan) + take(self.delays, edge)
        return jnp.where(self.owns(channel), t0 + step.fraction * (time - t0), otherwise)
