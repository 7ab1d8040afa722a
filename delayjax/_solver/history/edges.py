"""Look-ups along the edges of a network, each of which reads one node.

There can be too many edges to record anything for each. So the rows are found from the times alone,
in the rollout and again in a replay.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._jax.arrays import with_value
from ..._jax.loops import any_member
from ..._jax.rows import take
from ..problem.flat import round_off, slack
from ..scheme import Setup
from .buffer import END, Buffer, bisect_for, read_times, walk_to
from .lookup import Instant, Lookup, PastReading, PreparedReads, Step, first_stage
from .nodes import NodeSites, add_to_nodes, node_values, read_nodes, source_columns
from .segment import DenseSegment
from .tape import StepPlan

NO_ROW = 2**30
"""A row beyond all others, which so limits nothing."""
_NEAR = 4
"""An edge is *near* if a step is this many times as long as its delay."""


class EdgeNote(NamedTuple):
    """What a replay can't tell from the times."""

    any_short: Bool[Array, ""]
    """Whether the step needs passes."""
    parent_row: Int[Array, ""]
    """Edges that meet breakpoints at once pass them in the order of the log, and then in their own,
    with steps of length zero in between. The breakpoint whose turn it is begins this row."""
    first_waiting: Int[Array, ""]
    """The first edge that has yet to pass it."""


class _EdgeRanges(NamedTuple):
    """For each edge, the stretch of the past that a step reads. It has no derivatives."""

    delays: Float[Array, " edges"]
    low: Float[Array, " edges"]
    high: Float[Array, " edges"]
    """With `low`, just inside that stretch."""
    short: Bool[Array, " edges"]
    """Whether the edge reads the step itself."""
    earliest: Float[Array, " edges"]
    last_row: Int[Array, " edges"]
    """With `earliest`, the limits of the rows that it may read."""

    def inside(self, times: Array) -> Float[Array, "stages edges"]:
        """The delayed times, moved into that stretch. Storing them would overflow the caches."""
        delayed = lax.stop_gradient(times)[:, None] - self.delays[None]
        return jnp.clip(delayed, self.low[None], self.high[None])


class _EdgeReads(NamedTuple):
    """What `EdgeDelays.prepare` gives."""

    values: Float[Array, "*stages edges width"]
    """For a `near` edge, the change of its node over the delay instead."""
    near: Bool[Array, "*stages edges"]
    needs_passes: Bool[Array, "*stages"]


def _predicted_in_first_pass(step: Step, value: Array, predicted: Array) -> Array:
    """`predicted` in a step's first pass, and `value` in the later ones.

    A replay knows the final value from the start, so there only the derivatives are `predicted`'s.
    """
    if step.first_pass is None:
        return jnp.where(step.plan.passes > 0, value, predicted)
    return with_value(value, jnp.where(step.first_pass, predicted, value))


class EdgeDelays(Lookup):
    """The look-up for a network's edges.

    `discontinuities/edge_propagation.py` writes whose turn it is in its `EdgeNote`.
    """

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
        return EdgeNote(
            any_short=jnp.array(False), parent_row=jnp.int32(NO_ROW), first_waiting=jnp.int32(0)
        )

    def _ranges(self, step: Step, t0: Array, times: Array) -> _EdgeRanges:
        """What each edge reads in a step that begins at `t0`, and has its stages at `times`."""
        t0, t1, times, delays = lax.stop_gradient((t0, step.t1, times, self.delays))

        # Staying inside by round-off keeps an edge on one side of a breakpoint at either end.
        margin = 2 * round_off(t1, self.setup.problem.start, delays)
        short = t1 - t0 > delays * (1 + slack(t0)) + margin
        low = t0 - delays + margin
        high = jnp.where(short, t1 - delays, jnp.minimum(t1 - delays, t0)) - margin

        # In a step of length zero the times can't tell the side of a breakpoint, but the turn can.
        note: EdgeNote = step.plan.notes[self.name]
        is_point = low > high
        waits = jnp.arange(delays.size, dtype=jnp.int32) >= note.first_waiting
        last_row = jnp.where(is_point, note.parent_row - waits.astype(jnp.int32), NO_ROW)
        waits_in_history = waits & (note.parent_row <= 1)
        point = jnp.where(waits_in_history, high, low)  # here `high` is the earlier of the two
        short |= (low > t0) & (last_row >= step.row)

        range_low = jnp.where(is_point, point, low)
        range_high = jnp.where(is_point, point, high)
        first_read = jnp.clip(times[0] - delays, range_low, range_high)
        return _EdgeRanges(
            delays=delays,
            low=range_low,
            high=range_high,
            short=short,
            earliest=jnp.minimum(first_read, high),
            last_row=last_row,
        )

    def _rows(
        self, step: Step, buffer: Buffer, ranges: _EdgeRanges, times: Array
    ) -> Int[Array, "stages edges"]:
        buffer, times = lax.stop_gradient((buffer, times))
        steps = step.row - 1

        # One search for the longest delay shortens the searches of all edges.
        oldest = bisect_for(self.setup, buffer, steps, jnp.min(ranges.earliest))
        first = bisect_for(self.setup, buffer, steps, ranges.earliest, after=oldest)
        last = jnp.minimum(ranges.last_row, step.last_written_row())
        return walk_to(self.setup, buffer, first, last, times, ranges.inside)

    def find_rows(self, step: Step, buffer: Buffer, times: Array) -> Int[Array, "stages edges"]:
        ranges = self._ranges(step, times[0], times)
        return self._rows(step, buffer, ranges, times)

    def gather(self, buffer: Buffer, rows: Array) -> DenseSegment:
        return read_nodes(self.setup, buffer, rows)

    def add_cotangent(self, buffer: Buffer, rows: Array, bar: DenseSegment) -> Buffer:
        return add_to_nodes(self.setup, buffer, rows, bar)

    def _interpolate(
        self, segments: DenseSegment, times: Array, ranges: _EdgeRanges
    ) -> Float[Array, "stages edges width"]:
        """The node of each edge at all stages, from the buffer or from the history."""
        start = self.setup.problem.start

        def sites(times: Array) -> NodeSites:
            inside = ranges.inside(times)
            delayed = times[:, None] - self.delays[None]
            return NodeSites(in_history=inside < start, delayed=delayed, inside=inside)

        # The first stage reads furthest back.
        reaches_history = jnp.any(sites(times[:1]).in_history)
        return node_values(self.setup, segments, partial(sites, times), reaches_history)

    def _within_step(
        self, step: Step, guess: DenseSegment, times: Array, stored: Array, own: Array, near: Array
    ) -> Float[Array, "stages edges width"]:
        """`_EdgeReads.values`, for a step in which the reads marked in `own` are of itself."""
        assert step.previous is not None
        columns = source_columns(self.setup)

        # The first pass continues the last step along its tangent line.
        x = step.previous.x1
        slope = step.previous.slope(step.previous.t1)
        elapsed = (times - times[0])[:, None]
        ahead = (elapsed - self.delays[None])[..., None]
        extrapolated = take(x, columns)[None] + ahead * take(slope, columns)[None]
        predicted = jnp.where(own[..., None], extrapolated, stored)
        values = _predicted_in_first_pass(step, stored, predicted)

        # For a near edge, `read` adds its node's state at the stage, so take the last pass's off.
        guessed = guess.values_at_fractions(self.setup.method.nodes)
        guessed = _predicted_in_first_pass(step, guessed, x[None] + elapsed * slope[None])
        guessed_nodes = jnp.moveaxis(take(guessed.T, columns), -1, 0)
        return values - jnp.where(near[None, :, None], guessed_nodes, 0)

    def prepare(
        self, step: Step, segments: DenseSegment, guess: DenseSegment, times: Array
    ) -> PreparedReads:
        t0 = times[0]
        ranges = self._ranges(step, t0, times)
        stored = self._interpolate(segments, times, ranges)

        # As for a constant delay, a very short edge reads the stage's own state plus a change.
        short = ranges.short
        near = short & (_NEAR * self.delays <= step.t1 - t0 + round_off(t0))

        def with_short_edges() -> Array:
            own = short[None] & (ranges.inside(times) > t0)
            return self._within_step(step, guess, times, stored, own, near)

        values = lax.cond(any_member(jnp.any(short)), with_short_edges, lambda: stored)

        # A delay of zero then needs passes only for its derivative.
        iterated = short if self.setup.scheme.differentiated else short & (self.delays > 0)
        stages = _EdgeReads(
            values=values,
            near=jnp.broadcast_to(near, values.shape[:2]),
            needs_passes=jnp.full(times.shape, jnp.any(iterated)),
        )
        return PreparedReads(entry=first_stage(stages), stages=stages)

    def read(self, step: Step, prepared: PyTree, at: Instant, entering: bool) -> PastReading:
        nodes_now = take(at.x, source_columns(self.setup))
        edges = prepared.values + jnp.where(prepared.near[:, None], nodes_now, 0)
        # `places` is the way from a stage to `record`.
        return self.no_delays()._replace(edges=edges, places=prepared.needs_passes)

    def read_anywhere(self, step: Step, buffer: Buffer, at: Instant) -> PastReading:
        t0 = read_times(self.setup, buffer, step.row - 1, END)
        times = at.t[None]
        ranges = self._ranges(step, t0, times)
        segments = self.gather(buffer, self._rows(step, buffer, ranges, times))
        values = self._interpolate(segments, times, ranges)[0]

        # In the first pass the step's own row holds nothing yet.
        unwritten = (ranges.short & (step.plan.passes == 0))[:, None]
        nodes_now = take(at.x, source_columns(self.setup))
        return self.no_delays()._replace(edges=jnp.where(unwritten, nodes_now, values))

    def nowhere(self) -> Array:
        return jnp.array(False)

    def record(self, plan: StepPlan, places: PyTree) -> StepPlan:
        note = plan.notes[self.name]._replace(any_short=jnp.any(places))
        return plan.with_note(self.name, note)

    def reads_own_step(self, plan: StepPlan, row: Array) -> Array:
        return plan.notes[self.name].any_short
