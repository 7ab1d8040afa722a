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
from ..problem.flat import FlatContext, Present, Problem, round_off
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
    """Whether the solve got that far."""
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
        return self._replace(
            xs=jnp.where(reached[:, None], self.xs, value),
            ys=jnp.where(reached[:, None], self.ys, value),
        )


def _delayed_times(
    setup: Setup, ts: Array, sites: Sites, inputs: SiteInputs
) -> Float[Array, "times delays"]:
    """Each output time less each delay, which may depend on the state at that time."""
    own_segments = jax.tree.map(lambda array: array[:, 0], inputs.segments)
    present = Present(sites.stages, inputs.signals.at(ts), sites.fired)
    instants = Instant(ts, own_segments.value(ts), present)
    delays = [jax.vmap(lookup.delays_at)(instants) for lookup in lookups_of(setup)]
    return ts[:, None] - jnp.concatenate(delays, axis=1)


def _edge_times(problem: Problem, ts: Array) -> tuple[Array, Array]:
    """When each edge reads, and a time just after that."""
    delays = problem.edge_delays
    assert delays is not None
    delayed = ts[:, None] - delays[None]
    just_after = delayed + round_off(ts[:, None], problem.start, delays[None])
    return delayed, just_after


def _reached(setup: Setup, outcome: Outcome) -> Bool[Array, " times"]:
    """Which output times a solve with this outcome got to. After bad input, none."""
    ts = setup.problem.ts
    before_failure = (outcome.code < Code.BAD_DELAY) & (ts < outcome.time)
    reached = (outcome.code == Code.OK) | before_failure
    if setup.event_slots:  # a terminal event ends a solve early, with success
        ran_to_end = outcome.entry == 0
        reached &= ran_to_end | (ts <= outcome.time + round_off(outcome.time))
    return reached


def _input_pieces_at(problem: Problem, ts: Array) -> Int[Array, "times inputs"]:
    """The piece of each input that is in force at each time."""
    columns = [count_in(times, ts)[:, None] for times in problem.input_times]
    no_columns = jnp.zeros((ts.size, 0), jnp.int32)  # for a model without inputs
    return jnp.concatenate([no_columns, *columns], axis=1)


def find_sites(setup: Setup, tape: Tape) -> Sites:
    """Locate the output times. One that wasn't reached is given the site of the start."""
    problem = setup.problem
    reached = _reached(setup, Outcome.unpack(tape.outcome))
    ts = lax.stop_gradient(jnp.where(reached, problem.ts, problem.start))
    ts = ts + round_off(ts, problem.start)  # a time on a breakpoint counts as after it

    def rows_at(times: Array) -> Array:
        return bisect_for(setup, tape.buffer, tape.steps, times)

    pieces = _input_pieces_at(problem, ts)
    rows = rows_at(ts[:, None])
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
        _, just_after = _edge_times(problem, ts)
        sites = sites._replace(edge_rows=rows_at(just_after))

    if setup.system.output_reads_past:
        # A delay may depend on the state, so that is read first.
        inputs = read_sites(setup, tape.buffer, sites)
        delayed_rows = rows_at(_delayed_times(setup, ts, sites, inputs))
        sites = sites._replace(rows=jnp.concatenate([rows, delayed_rows], axis=1))
    return sites


def read_sites(setup: Setup, buffer: Buffer, sites: Sites) -> SiteInputs:
    """Gather what the outputs depend on."""
    return SiteInputs(
        segments=read_segments(setup, buffer, sites.rows),
        signals=gather_pieces(setup, setup.problem.primaries, sites.piece_starts, sites.pieces),
        event_times=read_times(setup, buffer, sites.firings.rows, END),
        nodes=None if sites.edge_rows is None else read_nodes(setup, buffer, sites.edge_rows),
    )


def _states_and_slopes(
    setup: Setup, ts: Array, sites: Sites, inputs: SiteInputs
) -> tuple[Float[Array, "times reads n"], Float[Array, "times reads n"]]:
    """At each output time, and then at its delayed times if the output reads the past."""
    system, scheme, problem = setup
    times = ts[:, None]
    if system.output_reads_past:
        times = jnp.concatenate([times, _delayed_times(setup, ts, sites, inputs)], axis=1)

    in_history = sites.rows == 0
    stored_times = jnp.where(in_history, inputs.segments.t0, times)
    values = inputs.segments.value(stored_times)
    slopes = inputs.segments.slope(stored_times)
    if not (system.output_reads_past or scheme.allow_history):
        return values, slopes

    just_after = times + round_off(ts, problem.start)[:, None]
    from_right = with_value(jnp.minimum(just_after, problem.start), times)
    old_values, old_slopes = history_and_slope(setup, from_right)
    mask = in_history[..., None]
    return jnp.where(mask, old_values, values), jnp.where(mask, old_slopes, slopes)


def _edges_at(setup: Setup, ts: Array, sites: Sites, nodes: DenseSegment) -> Array:
    """`ctx.edges` at each output time."""
    delayed, just_after = _edge_times(setup.problem, ts)
    reads = NodeSites(in_history=sites.edge_rows == 0, delayed=delayed, inside=just_after)
    return node_values(setup, nodes, lambda: reads, jnp.any(reads.in_history))


def _event_table(firings: Firings, times: Array) -> Float[Array, "events 2"]:
    """`SampledSolution.events`. The time of the padding is 0."""
    times = jnp.where(firings.indices >= 0, times, 0)
    return jnp.stack([times, firings.indices.astype(times.dtype)], axis=1)


def sample(setup: Setup, sites: Sites, inputs: SiteInputs) -> SampledSolution:
    """The states and outputs. Those at sites that weren't reached mean nothing."""
    system = setup.system
    problem = setup.problem
    ts = jnp.where(sites.reached, problem.ts, problem.start)
    values, slopes = _states_and_slopes(setup, ts, sites, inputs)
    xs = values[:, 0]

    if system.output_reads_past:
        lagged = values[:, 1:]
        lagged_slope = slopes[:, 1:]
    else:
        shape = ts.size, len(system.delay_positions), problem.initial.size
        lagged = jnp.zeros(shape, ts.dtype)
        lagged_slope = lagged

    contexts = FlatContext(
        lagged=lagged,
        lagged_slope=lagged_slope,
        stage=sites.stages,
        inputs=inputs.signals.at(ts),
        pieces=sites.pieces,
        side=jnp.ones_like(ts),  # as at the start of a step, since jumps are read from the right
        fired=sites.fired,
        edges=None if inputs.nodes is None else _edges_at(setup, ts, sites, inputs.nodes),
    )
    ys = jax.vmap(system.output, in_axes=(None, 0, 0, 0))(problem.params, ts, xs, contexts)
    return SampledSolution(xs, ys, _event_table(sites.firings, inputs.event_times))


def sample_buffer(setup: Setup, buffer: Buffer, sites: Sites) -> SampledSolution:
    """The states and outputs, with NaN where the solve failed before."""
    inputs = read_sites(setup, buffer, sites)
    return sample(setup, sites, inputs).nan_unless(sites.reached)
