"""Look-ups along the edges of a network, each of which reads one node.

There can be too many edges to record anything for each. So the rows are found from the times alone,
in the rollout and again in a replay.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._jax.arrays import with_value
from ..._jax.loops import any_member
from ..._jax.rows import take
from ..problem.flat import round_off, slack
from ..scheme import Setup
from .buffer import END, Buffer, bisect_for, read_times, walk_to
from .lookup import Instant, Lookup, PastReading, PreparedReads, Step
from .nodes import NodeSites, add_to_nodes, node_values, read_nodes, source_columns
from .segment import DenseSegment
from .tape import Plan

NO_ROW = 2**30
_NEAR = 4
"""An edge is *near* if a step is this many times as long as its delay."""


class EdgeNote(NamedTuple):
    """What a replay can't tell from the times."""

    any_short: Bool[Array, ""]
    parent_row: Int[Array, ""]
    """Edges that meet breakpoints at once pass them in the order of the log, and then in their own,
    with steps of length zero in between. The breakpoint whose turn it is begins this row."""
    first_waiting: Int[Array, ""]
    """The first edge that has yet to pass it."""


class _Sides(NamedTuple):
    delays: Float[Array, " edges"]
    low: Float[Array, " edges"]
    high: Float[Array, " edges"]
    """With `low`, just inside the stretch that the step reads."""
    short: Bool[Array, " edges"]
    """Whether the edge reads the step itself."""
    earliest: Float[Array, " edges"]
    last_row: Int[Array, " edges"]
    """With `earliest`, the limits of the rows that it may read."""

    def inside(self, times: Array) -> Float[Array, "stages edges"]:
        """The delayed times, moved into that stretch. Storing them would overflow the caches."""
        delayed = lax.stop_gradient(times)[:, None] - self.delays[None]
        return jnp.clip(delayed, self.low[None], self.high[None])


class _Nodes(NamedTuple):
    values: Float[Array, "*stages edges width"]
    """For a `near` edge, the change of its node over the delay instead."""
    near: Bool[Array, "*stages edges"]
    repeats: Bool[Array, "*stages"]
    """Whether the step needs passes."""


def _unless_first(step: Step, value: Array, predicted: Array) -> Array:
    """What a pass reads. A replay knows the final value, but derivatives begin as it began."""
    if step.first_pass is None:
        return jnp.where(step.plan.passes > 0, value, predicted)
    return with_value(value, jnp.where(step.first_pass, predicted, value))


class EdgeDelays(Lookup):
    """`discontinuities/edge_propagation.py` writes whose turn it is in its `EdgeNote`."""

    name = "edges"
    reads_whole_rows = False

    @staticmethod
    def applies(setup: Setup) -> bool:
        return setup.system.edges is not None

    @property
    def delays(self) -> Float[Array, " edges"]:
        assert self.setup.problem.edge_delays is not None
        return self.setup.problem.edge_delays

    def blank_note(self) -> EdgeNote:
        return EdgeNote(jnp.array(False), jnp.int32(NO_ROW), jnp.int32(0))

    def _sides(self, step: Step, t0: Array, times: Array) -> _Sides:
        t0, t1, times, delays = lax.stop_gradient((t0, step.t1, times, self.delays))
        tie = 2 * round_off(t1, self.setup.problem.start, delays)
        short = t1 - t0 > delays * (1 + slack(t0)) + tie
        low = t0 - delays + tie
        high = jnp.where(short, t1 - delays, jnp.minimum(t1 - delays, t0)) - tie

        # In a step of length zero the times can't tell the side of a breakpoint, but the turn can.
        _, parent_row, first_waiting = step.plan.notes[self.name]
        waits = jnp.arange(delays.size, dtype=jnp.int32) >= first_waiting
        is_point = low > high
        last_row = jnp.where(is_point, parent_row - waits.astype(jnp.int32), NO_ROW)
        point = jnp.where(waits & (parent_row <= 1), high, low)
        short |= (low > t0) & (last_row >= step.row)
        ends = jnp.where(is_point, point, low), jnp.where(is_point, point, high)
        earliest = jnp.minimum(jnp.clip(times[0] - delays, *ends), high)
        return _Sides(delays, *ends, short, earliest, last_row)

    def _rows(
        self, step: Step, buffer: Buffer, sides: _Sides, times: Array
    ) -> Int[Array, "stages edges"]:
        buffer, times = lax.stop_gradient((buffer, times))
        after = bisect_for(self.setup, buffer, step.row - 1, jnp.min(sides.earliest))
        first = bisect_for(self.setup, buffer, step.row - 1, sides.earliest, after)
        # In the first pass the step's own row holds nothing yet.
        written = jnp.where(step.plan.passes > 0, step.row, step.row - 1)
        return walk_to(
            self.setup, buffer, first, jnp.minimum(sides.last_row, written), times, sides.inside
        )

    def find_rows(self, step: Step, buffer: Buffer, times: Array) -> Int[Array, "stages edges"]:
        return self._rows(step, buffer, self._sides(step, times[0], times), times)

    def gather(self, buffer: Buffer, rows: Array) -> DenseSegment:
        return read_nodes(self.setup, buffer, rows)

    def add_cotangent(self, buffer: Buffer, rows: Array, bar: DenseSegment) -> Buffer:
        return add_to_nodes(self.setup, buffer, rows, bar)

    def _interpolate(self, segments: DenseSegment, times: Array, sides: _Sides) -> Array:
        def sites(times: Array) -> NodeSites:
            inside = sides.inside(times)
            return NodeSites(inside < start, times[:, None] - self.delays[None], inside)

        start = self.setup.problem.start
        reach_history = jnp.any(sites(times[:1]).in_history)
        return node_values(self.setup, segments, partial(sites, times), reach_history)

    def _within_step(
        self, step: Step, guess: DenseSegment, times: Array, values: Array, own: Array, near: Array
    ) -> Float[Array, "stages edges width"]:
        """`values`, where some of them are the step's `own`."""
        assert step.previous is not None
        # The first pass continues the last step along its tangent line.
        x = step.previous.x1
        slope = step.previous.slope(step.previous.t1)
        columns = source_columns(self.setup)
        elapsed = (times - times[0])[:, None]
        ahead = (elapsed - self.delays[None])[..., None]
        along = take(x, columns)[None] + ahead * take(slope, columns)[None]
        values = _unless_first(step, values, jnp.where(own[..., None], along, values))
        guessed = guess.values_at_fractions(self.setup.method.nodes)
        guessed = _unless_first(step, guessed, x[None] + elapsed * slope[None])
        at_sources = jnp.moveaxis(take(guessed.T, columns), -1, 0)
        return values - jnp.where(near[None, :, None], at_sources, 0)

    def prepare(
        self, step: Step, segments: DenseSegment, guess: DenseSegment, times: Array
    ) -> PreparedReads:
        t0 = times[0]
        sides = self._sides(step, t0, times)
        stored = self._interpolate(segments, times, sides)
        short = sides.short
        # As for a constant delay, a very short edge reads the stage's own state plus a change.
        near = short & (_NEAR * self.delays <= step.t1 - t0 + round_off(t0))
        values = lax.cond(
            any_member(jnp.any(short)),
            lambda: self._within_step(
                step, guess, times, stored, short[None] & (sides.inside(times) > t0), near
            ),
            lambda: stored,
        )
        # A delay of zero then needs passes only for its derivative.
        repeats = jnp.any(short if self.setup.scheme.differentiated else short & (self.delays > 0))
        stages = _Nodes(
            values, jnp.broadcast_to(near, values.shape[:2]), jnp.full(times.shape, repeats)
        )
        return PreparedReads(jax.tree.map(lambda array: array[0], stages), stages)

    def read(self, step: Step, prepared: PyTree, at: Instant, entering: bool) -> PastReading:
        values, near, repeats = prepared
        own = jnp.where(near[:, None], take(at.x, source_columns(self.setup)), 0)
        return self.no_delays()._replace(edges=values + own, places=repeats)

    def read_anywhere(self, step: Step, buffer: Buffer, at: Instant) -> PastReading:
        t0 = read_times(self.setup, buffer, step.row - 1, END)
        sides = self._sides(step, t0, at.t[None])
        segments = self.gather(buffer, self._rows(step, buffer, sides, at.t[None]))
        values = self._interpolate(segments, at.t[None], sides)[0]
        unwritten = (sides.short & (step.plan.passes == 0))[:, None]
        own = take(at.x, source_columns(self.setup))
        return self.no_delays()._replace(edges=jnp.where(unwritten, own, values))

    def nowhere(self) -> Array:
        return jnp.array(False)

    def record(self, plan: Plan, places: PyTree) -> Plan:
        return plan.with_note(self.name, plan.notes[self.name]._replace(any_short=jnp.any(places)))

    def reads_own_step(self, plan: Plan, row: Array) -> Array:
        return plan.notes[self.name].any_short
