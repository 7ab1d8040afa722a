"""One Runge-Kutta step, as a pure function of the few numbers that it reads.

The rollout decides a `Plan` for each step. `gather` then collects the step's `Inputs` from the
tables, and `take_step` turns them into a record. Both modes of differentiation replay the same
plans through the same function.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._arrays import take, with_value
from .._signals import evaluate_piece
from . import records
from .methods import Method, dense_basis
from .problem import Arrival, Frame, Problem, System, round_off
from .records import Record


class Plan(NamedTuple):
    """The decisions behind one step, which differentiation leaves as they are."""

    source: Int[Array, ""]
    """The step heads for the time stored at `source` (see `Mark`) plus delay number `channel`."""
    channel: Int[Array, ""]
    arrived_source: Int[Array, ""]
    """The same for the breakpoint on which the step begins; the channel is -1 for none."""
    arrived_channel: Int[Array, ""]
    passes: Int[Array, ""]
    """How often the step was already taken, to feed its own dense output to short delays."""
    cursors: Int[Array, " channels"]
    first: Int[Array, " delays"]
    """Each delay reads the rows from `first` to `last`; a short one's last is the step itself."""
    last: Int[Array, " delays"]

    def packed(self) -> Int[Array, " width"]:
        """The plan as a row of a table."""
        return jnp.concatenate([jnp.atleast_1d(field) for field in self]).astype(jnp.int32)

    @staticmethod
    def unpack(row: Array, delays: int) -> "Plan":
        """The inverse of `packed`."""
        vectors = jnp.split(row[5:], [row.size - 5 - 2 * delays, row.size - 5 - delays])
        return Plan._make([*row[:5], *vectors])


def plan_width(problem: Problem) -> int:
    """The length of a packed plan."""
    return 6 + 3 * problem.delays.size + len(problem.edges)


class Place(NamedTuple):
    """Where in the tables a step finds its inputs."""

    row: Int[Array, ""]
    lookups: Int[Array, "stages delays"]
    source_anchor: Int[Array, ""]
    source_row: Int[Array, ""]
    origins: Int[Array, " inputs"]
    pieces: Int[Array, " inputs"]


class Inputs(NamedTuple):
    """All that a step reads and that derivatives flow through, apart from the parameters."""

    previous: Record
    guess: Record
    """The step's own record from its last pass."""
    lookups: Record
    source_anchor: Float[Array, ""]
    source_row: Float[Array, ""]
    origins: Float[Array, " inputs"]
    pieces: tuple[Float[Array, "powers width"], ...]


class Span(NamedTuple):
    """Where a step ends: a time, and the fraction of the way to the next breakpoint."""

    t1: Float[Array, ""]
    fraction: Float[Array, ""]


def stage_times(method: Method, t0: Array, t1: Array) -> Float[Array, " stages"]:
    """The times at which the dynamics are evaluated."""
    return t0 + method.nodes.astype(t0.dtype) * (t1 - t0)


def find_place(
    method: Method, problem: Problem, table: Array, plan: Plan, row: Array, t0: Array, t1: Array
) -> Place:
    """Find the rows that a step from `t0` to `t1` reads."""
    times = lax.stop_gradient(stage_times(method, t0, t1)[:, None] - problem.delays)
    last = jnp.minimum(plan.last, jnp.where(plan.passes > 0, row, row - 1))
    pieces = plan.cursors[problem.delays.size : -1]
    return Place(
        row=row,
        lookups=records.walk(lax.stop_gradient(table), jnp.minimum(plan.first, last), last, times),
        source_anchor=jnp.minimum(plan.source, problem.orders.size - 1),
        source_row=jnp.maximum(plan.source - problem.orders.size - 1, 0),
        origins=problem.origins(pieces),
        pieces=pieces,
    )


def gather(method: Method, problem: Problem, anchors: Array, table: Array, place: Place) -> Inputs:
    """Read a step's inputs."""
    size = problem.initial.size
    return Inputs(
        previous=records.read(method, table, place.row - 1, size),
        guess=records.read(method, table, place.row, size),
        lookups=records.read(method, table, place.lookups, size),
        source_anchor=take(anchors, place.source_anchor),
        source_row=records.column(table, place.source_row, 1),
        origins=take(anchors, place.origins),
        pieces=tuple(take(pieces, place.pieces[k]) for k, pieces in enumerate(problem.pieces)),
    )


def _end_time(problem: Problem, plan: Plan, span: Span, inputs: Inputs) -> Array:
    """The end of the step, moving with the breakpoint ahead by its fraction of the way there."""
    t0 = inputs.previous.t1
    source = jnp.where(plan.source < problem.orders.size, inputs.source_anchor, inputs.source_row)
    chosen = jnp.arange(problem.delays.size) == plan.channel
    target = source + jnp.sum(jnp.where(chosen, problem.delays, 0))
    target = jnp.where(plan.channel >= 0, target, lax.stop_gradient(t0))
    return with_value(span.t1, t0 + span.fraction * (target - t0))


def _history_lookups(system: System, problem: Problem, crossed: Array, times: Array) -> Any:
    """The history's values and slopes, kept just inside the piece that each delay is reading."""
    past = lax.stop_gradient(problem.past)
    piece = jnp.minimum(crossed, past.size - 1)
    upper = take(past, piece)
    lower = jnp.where(piece > 0, take(past, jnp.maximum(piece - 1, 0)), -jnp.inf)
    lower = lower + round_off(jnp.where(jnp.isfinite(lower), lower, 0), problem.delays)
    upper = upper - round_off(upper, problem.delays)
    inside = with_value(jnp.minimum(jnp.maximum(times, lower), upper), times)
    return history_and_slope(system, problem, inside)


def history_and_slope(system: System, problem: Problem, times: Array) -> tuple[Array, Array]:
    """The history and its slope at an array of times."""

    def history(times: Array) -> Array:
        values = jax.vmap(lambda t: system.history(problem.params, t))(times.ravel())
        return values.reshape(*times.shape, problem.initial.size)

    values = history(times)
    if not system.reads_slopes:
        return values, jnp.zeros_like(values)
    return values, records.time_derivative(history, times)


def _lookups(
    system: System, problem: Problem, plan: Plan, lookups: Record, times: Array
) -> tuple[Array, Array]:
    """The delayed states and slopes at all stages."""
    crossed = plan.cursors[: problem.delays.size]
    in_history = crossed < problem.past.size
    delayed = times[:, None] - problem.delays
    stored = jnp.where(in_history, lookups.t0, delayed)
    values = lookups.value(stored)
    slopes = lookups.slope(stored) if system.reads_slopes else jnp.zeros_like(values)
    if problem.delays.size == 0:
        return values, slopes

    def with_history() -> tuple[Array, Array]:
        old_values, old_slopes = _history_lookups(system, problem, crossed, delayed)
        mask = in_history[:, None]
        return jnp.where(mask, old_values, values), jnp.where(mask, old_slopes, slopes)

    return lax.cond(jnp.any(in_history), with_history, lambda: (values, slopes))


def _values_at_nodes(method: Method, record: Record) -> Float[Array, "stages n"]:
    weights = np.array([p(method.nodes) for p in dense_basis(len(method.dense))])
    weights = weights.astype(record.terms.dtype)
    rise = sum(w[:, None] * term for w, term in zip(weights, record.terms[1:], strict=True))
    return record.terms[0] + (record.t1 - record.t0) * rise


def _enter(system: System, problem: Problem, plan: Plan, previous: Record, frame: Frame) -> Array:
    """The state with which the step begins."""
    state, jump = previous.final(), system.jump
    if jump is None:
        return state
    switched = plan.arrived_channel == plan.cursors.size - 1

    def jumped() -> Array:
        delay = jnp.minimum(plan.arrived_channel, problem.delays.size)
        arrival = Arrival(switched, plan.arrived_source, delay, previous.slope(previous.t1))
        return jump(problem.params, previous.t1, state, frame, arrival)

    fires = plan.arrived_channel >= 0 if system.jumps_everywhere else switched
    return lax.cond(fires, jumped, lambda: state)


def take_step(
    system: System,
    method: Method,
    problem: Problem,
    plan: Plan,
    row: Array,
    span: Span,
    inputs: Inputs,
) -> tuple[Record, Float[Array, "estimates n"]]:
    """The step's record, and its error estimates as slopes."""
    t0, t1 = inputs.previous.t1, _end_time(problem, plan, span, inputs)
    times = stage_times(method, t0, t1)
    lagged, lagged_slope = _lookups(system, problem, plan, inputs.lookups, times)

    # A delay shorter than the step reads the stage's own state plus the change over the delay,
    # which the last pass supplies. That is exact for a zero delay and converges fast for small.
    short = (plan.last == row)[:, None]
    change = lagged - _values_at_nodes(method, inputs.guess)[:, None]
    lagged = jnp.where(short, jnp.where(plan.passes > 0, change, 0), lagged)

    signals = tuple(
        jnp.broadcast_to(
            evaluate_piece(piece, times - inputs.origins[k]), (times.size, piece.shape[-1])
        )
        for k, piece in enumerate(inputs.pieces)
    )
    sides = (1 - 2 * method.nodes).astype(times.dtype)
    varying = (lagged, lagged_slope, signals, sides)

    def frame(x: Array, lagged: Array, slopes: Array, signals: Any, side: Array) -> Frame:
        pieces = plan.cursors[problem.delays.size : -1]
        lagged = jnp.where(short, x + lagged, lagged)
        return Frame(lagged, slopes, plan.cursors[-1], signals, pieces, side)

    opening = frame(inputs.previous.final(), *jax.tree.map(lambda a: a[0], varying))
    x0 = _enter(system, problem, plan, inputs.previous, opening)

    def slope(t: Array, x: Array, at_stage: Any) -> Array:
        return system.dynamics(problem.params, t, x, frame(x, *at_stage))

    sums = _explicit_stages(method, slope, x0, t1 - t0, times, varying)
    dense = len(method.dense)
    return Record(t0, t1, jnp.concatenate([x0[None], sums[:dense]])), sums[dense:]


def _explicit_stages(
    method: Method, slope: Any, x0: Array, length: Array, times: Array, varying: Any
) -> Float[Array, "sums n"]:
    """The dense and error rows applied to the stage slopes.

    The stages are a loop, so that the dynamics are compiled once. Each slope is added at once to
    every sum that will need it.
    """
    weights = np.vstack([method.stages, method.dense, method.errors]).astype(x0.dtype)

    def stage(sums: Array, item: Any) -> tuple[Array, None]:
        index, column, t, at_stage = item
        own = lax.dynamic_index_in_dim(sums, index, 1, keepdims=False, allow_negative_indices=False)
        return sums + slope(t, x0 + length * own, at_stage)[:, None] * column, None

    items = np.arange(times.size, dtype=np.int32), weights.T, times, varying
    sums, _ = lax.scan(stage, jnp.zeros((x0.size, len(weights)), x0.dtype), items)
    return sums.T[times.size :]
