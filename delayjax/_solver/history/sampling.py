"""Reading states and outputs at the output times, after the rollout. A jump is read from the right.

As for a step, this has three parts, so that the backward pass can treat the last alone: find the
indices (`find_sites`), gather (`read_sites`), and compute (`sample`).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import with_value
from ..._jax.rows import count_in
from ..problem.flat import FlatContext, Present, round_off
from ..scheme import Setup
from ..status import Code, Outcome
from .before_start import history_and_slope
from .buffer import END, Buffer, bisect_for, read_segments, read_times
from .event_log import Firings, find_firings, modes_in
from .gather import InputPieces, gather_pieces, lookups_of
from .lookup import Instant
from .nodes import NodeSites, node_values, read_nodes
from .segment import DenseSegment
from .tape import Tape


class Sites(NamedTuple):
    """Where each output time finds what it reads."""

    reached: Bool[Array, " times"]
    rows: Int[Array, "times reads"]
    """The row of the time itself, and then of each delayed time if the output reads the past."""
    piece_starts: Int[Array, "times inputs"]
    pieces: Int[Array, "times inputs"]
    stages: Int[Array, " times"]
    fired: Int[Array, "times declared"] | None
    firings: Firings
    edge_rows: Int[Array, "times edges"] | None = None
    """Only if the output reads the edges."""


class SiteInputs(NamedTuple):
    """What is read at those sites."""

    segments: DenseSegment
    signals: InputPieces
    event_times: Float[Array, " events"]
    nodes: DenseSegment | None


class SampledSolution(NamedTuple):
    """The solution at the output times, or its derivative or cotangent."""

    xs: Float[Array, "times n"]
    ys: Float[Array, "times outputs"]
    events: Float[Array, "events 2"]
    """The time of each firing and the index of its event, which is -1 for padding."""

    def nan_unless(self, reached: Bool[Array, " times"]) -> "SampledSolution":
        """With NaN at the times that a failed solve didn't reach."""
        return self.filled_unless(reached, jnp.nan)

    def filled_unless(self, reached: Bool[Array, " times"], value: float) -> "SampledSolution":
        """With `value` at the times that weren't reached."""
        xs, ys = (jnp.where(reached[:, None], values, value) for values in (self.xs, self.ys))
        return SampledSolution(xs, ys, self.events)


def _delayed_times(
    setup: Setup, ts: Array, sites: Sites, inputs: SiteInputs
) -> Float[Array, "times delays"]:
    own = jax.tree.map(lambda array: array[:, 0], inputs.segments)
    instants = Instant(ts, own.value(ts), Present(sites.stages, inputs.signals.at(ts), sites.fired))
    delays = [jax.vmap(lookup.delays_at)(instants) for lookup in lookups_of(setup)]
    return ts[:, None] - jnp.concatenate(delays, axis=1)


def _edge_times(setup: Setup, ts: Array) -> tuple[Array, Array]:
    """When each edge reads, and a time just after that."""
    delays = setup.problem.edge_delays
    assert delays is not None
    delayed = ts[:, None] - delays[None]
    return delayed, delayed + round_off(ts[:, None], setup.problem.start, delays[None])


def find_sites(setup: Setup, tape: Tape) -> Sites:
    """Locate the output times."""
    problem = setup.problem
    outcome = Outcome.unpack(tape.outcome)
    before_failure = (outcome.code < Code.BAD_DELAY) & (problem.ts < outcome.time)
    reached = (outcome.code == Code.OK) | before_failure
    if setup.event_slots:  # a terminal event ends a solve early, with success
        reached &= (outcome.entry == 0) | (problem.ts <= outcome.time + round_off(outcome.time))
    ts = lax.stop_gradient(jnp.where(reached, problem.ts, problem.start))
    ts = ts + round_off(ts, problem.start)  # a time on a breakpoint counts as after it
    counts = [count_in(times, ts)[:, None] for times in problem.input_times]
    pieces = jnp.concatenate([jnp.zeros((ts.size, 0), jnp.int32), *counts], axis=1)
    rows = bisect_for(setup, tape.buffer, tape.steps, ts[:, None])
    sites = Sites(
        reached=reached,
        rows=rows,
        piece_starts=problem.piece_starts(pieces),
        pieces=pieces,
        stages=count_in(problem.switch_times, ts),
        fired=modes_in(setup, tape, rows[:, 0]).fired if setup.event_slots else None,
        firings=find_firings(setup, tape),
    )
    if setup.system.edges and setup.system.edges.read_by_output:
        sites = sites._replace(
            edge_rows=bisect_for(setup, tape.buffer, tape.steps, _edge_times(setup, ts)[1])
        )
    if not setup.system.output_reads_past:
        return sites
    delayed = _delayed_times(setup, ts, sites, read_sites(setup, tape.buffer, sites))
    delayed_rows = bisect_for(setup, tape.buffer, tape.steps, delayed)
    return sites._replace(rows=jnp.concatenate([sites.rows, delayed_rows], axis=1))


def read_sites(setup: Setup, buffer: Buffer, sites: Sites) -> SiteInputs:
    """Gather what the outputs depend on."""
    return SiteInputs(
        read_segments(setup, buffer, sites.rows),
        gather_pieces(setup, setup.problem.primaries, sites.piece_starts, sites.pieces),
        read_times(setup, buffer, sites.firings.rows, END),
        None if sites.edge_rows is None else read_nodes(setup, buffer, sites.edge_rows),
    )


def _states_and_slopes(
    setup: Setup, ts: Array, sites: Sites, inputs: SiteInputs
) -> tuple[Float[Array, "times reads n"], Float[Array, "times reads n"]]:
    system, scheme, problem = setup
    times = ts[:, None]
    if system.output_reads_past:
        times = jnp.concatenate([times, _delayed_times(setup, ts, sites, inputs)], axis=1)
    in_history = sites.rows == 0
    stored = jnp.where(in_history, inputs.segments.t0, times)
    values = inputs.segments.value(stored)
    slopes = inputs.segments.slope(stored)
    if not (system.output_reads_past or scheme.allow_history):
        return values, slopes
    from_right = jnp.minimum(times + round_off(ts, problem.start)[:, None], problem.start)
    old_values, old_slopes = history_and_slope(setup, with_value(from_right, times))
    mask = in_history[..., None]
    return jnp.where(mask, old_values, values), jnp.where(mask, old_slopes, slopes)


def sample(setup: Setup, sites: Sites, inputs: SiteInputs) -> SampledSolution:
    """The states and outputs. Those at sites that weren't reached mean nothing."""
    system, _, problem = setup
    ts = jnp.where(sites.reached, problem.ts, problem.start)
    values, slopes = _states_and_slopes(setup, ts, sites, inputs)
    xs = values[:, 0]
    lagged = values[:, 1:]
    lagged_slope = slopes[:, 1:]
    if not system.output_reads_past:
        shape = ts.size, len(system.delay_positions), problem.initial.size
        lagged = lagged_slope = jnp.zeros(shape, ts.dtype)
    signals = inputs.signals.at(ts)
    side = jnp.ones_like(ts)
    contexts = FlatContext(
        lagged, lagged_slope, sites.stages, signals, sites.pieces, side, sites.fired
    )
    if inputs.nodes is not None:
        reads = NodeSites(sites.edge_rows == 0, *_edge_times(setup, ts))
        edges = node_values(setup, inputs.nodes, lambda: reads, jnp.any(reads.in_history))
        contexts = contexts._replace(edges=edges)
    ys = jax.vmap(system.output, (None, 0, 0, 0))(problem.params, ts, xs, contexts)
    indices = sites.firings.indices
    times = jnp.where(indices >= 0, inputs.event_times, 0)
    return SampledSolution(xs, ys, jnp.stack([times, indices.astype(times.dtype)], axis=1))


def sample_buffer(setup: Setup, buffer: Buffer, sites: Sites) -> SampledSolution:
    """The states and outputs, with NaN where the solve failed before."""
    return sample(setup, sites, read_sites(setup, buffer, sites)).nan_unless(sites.reached)
