"""Following varying delays along a step's dense output, to see what they cross.

Each delayed time t - delay must stay between two neighbouring breakpoints of the log, its *bounds*.
With n varying delays, index j is delay j's upper bound and n + j its lower one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax.rows import take
from ..history.segment import DenseSegment
from ..problem.flat import round_off
from ..problem.tolerances import component_tolerances
from ..scheme import Setup
from .roots import bisect, first_marked_row

NO_BOUND = -1
_SAMPLES = 16
_MOST_TRIES = 8

DelayFunction = Callable[[Array, Array], Float[Array, " varying"]]
"""The varying delays at a time and a state within one step."""


class Bounds(NamedTuple):
    """The breakpoints between which each delayed time lies."""

    lower: Float[Array, " varying"]
    upper: Float[Array, " varying"]

    def excess(self, delayed: Float[Array, "*times varying"]) -> Float[Array, "*times bounds"]:
        """How far the delayed times lie beyond each bound."""
        lower, upper = (jnp.broadcast_to(bound, delayed.shape) for bound in self)
        return jnp.concatenate([delayed - upper, lower - delayed], axis=-1)


class Target(NamedTuple):
    """The crossing on which the rollout is homing in."""

    bound: Int[Array, ""]
    time: Float[Array, ""]
    tries: Int[Array, ""]


class Finding(NamedTuple):
    """What a step's dense output shows."""

    moves: Int[Array, " varying"]
    """+1 or -1 for a delayed time that is out of bounds from the start, as after a jump."""
    bound: Int[Array, ""]
    """The first bound crossed, or `NO_BOUND`."""
    time: Float[Array, ""]
    landed: Bool[Array, ""]
    """Whether the step ends on that crossing."""
    doubtful: Bool[Array, ""]
    """Whether a bound may have been crossed and recrossed between the samples."""
    negative: Int[Array, ""]
    """The first delay to fall below zero, or -1."""
    negative_time: Float[Array, ""]


def _first_negative(
    setup: Setup, segment: DenseSegment, delays: DelayFunction, ts: Array, values: Array
) -> tuple[Array, Array]:
    """Which delay first falls below zero by more than the state's error explains, and when."""
    problem = setup.problem
    x = segment.x1
    rtol, atol = component_tolerances(problem, x.size)
    rtol = rtol if setup.adaptive else jnp.maximum(rtol, 1e-6)
    error = atol + rtol * jnp.maximum(jnp.abs(x), jnp.abs(segment.x0))
    swings = jnp.abs(jax.jacrev(delays, 1)(segment.t1, x)) * error[None]
    allowed = 1000 * jnp.nan_to_num(swings, posinf=0).sum(axis=1)
    allowed = allowed + 16 * round_off(segment.t1, problem.start)
    row, marks = first_marked_row(values < -allowed[None])
    delay = jnp.where(marks.any(), jnp.argmax(marks).astype(jnp.int32), -1)

    def deficit(t: Array) -> Array:
        return -take(delays(t, segment.value(t)), jnp.maximum(delay, 0))

    return delay, bisect(deficit, take(ts, jnp.maximum(row - 1, 0)), take(ts, row), marks.any())


def _may_hide_a_crossing(excess: Float[Array, "samples bounds"], margin: Array) -> Array:
    """Whether the samples nearly touch a bound, or are too coarse to show that they don't."""
    rises = excess[1:-1] - excess[:-2]
    falls = excess[1:-1] - excess[2:]
    peaks = (rises > 0) & (falls > 0) & (excess[1:-1] + rises + falls > margin[None])
    pace, jerk = (jnp.max(jnp.abs(jnp.diff(excess, order, axis=0)), axis=0) for order in (1, 3))
    clearance = -jnp.minimum(excess.max(axis=0), 0)
    coarse = jerk > jnp.maximum(0.2 * pace, 1e3 * margin + 0.01 * clearance)
    return peaks.any() | coarse.any()


def _blur(segment: DenseSegment, delays: DelayFunction, tie: Array) -> Float[Array, " bounds"]:
    """How far each delay moves within `tie` of the step's start. No landing can be more exact."""
    shifts = tie * np.array([-1, 0, 1], tie.dtype)
    states = segment.x0[None] + shifts[:, None] * segment.terms[1:3].sum(axis=0)[None]
    moves = jnp.abs(jnp.diff(jax.vmap(delays)(segment.t0 + shifts, states), axis=0))
    # A delay that jumps here moves on one side only.
    return jnp.tile(jnp.nan_to_num(moves.min(axis=0), posinf=0), 2)


def _leaves_at_once(bounds: Bounds, t0: Array, excess: Array, noise: Array) -> Array:
    """Which delays vanish on their upper bound at `t0`, and from then on read beyond it.

    Such a delay never reads the slope before that breakpoint. If it left along a tangent,
    round-off would let it do so for a moment, and each echo would stretch that moment further.
    """
    upper = excess[:, : bounds.upper.size]
    rises = jnp.all(upper[:2] >= -noise, axis=0) & jnp.any(upper > noise, axis=0)
    return rises & (jnp.abs(bounds.upper - t0) <= noise)


def survey(
    setup: Setup, target: Target, bounds: Bounds, segment: DenseSegment, delays: DelayFunction
) -> Finding:
    """Sample the delayed times along a step, and once a little past its end."""
    t0 = segment.t0
    t1 = segment.t1
    count = bounds.lower.size
    unit = setup.first_length
    ts = t0 + (np.arange(_SAMPLES + 2) / _SAMPLES).astype(t0.dtype) * (t1 - t0)
    values = jax.vmap(lambda t: delays(t, segment.value(t)))(ts)
    excess = bounds.excess(ts[:, None] - values)
    tie = round_off(t1, setup.problem.start, jnp.max(jnp.abs(values[0])))
    margin = 16 * tie + 0.01 * setup.problem.rtol * unit
    margin = margin + 4 * _blur(segment, delays, round_off(t0, setup.problem.start))
    astray = ((excess[0] > 4 * margin) & (excess[1] > margin)).astype(jnp.int32)
    moves = astray[:count] - astray[count:]
    if setup.system.neutral:
        moves = jnp.where(_leaves_at_once(bounds, t0, excess, 4 * tie), 1, moves)

    # The bound that the step was aimed at counts without a margin, and also just past the end.
    sample = np.arange(len(ts))[:, None]
    homing = (target.bound != NO_BOUND) & (target.time == t1)
    is_target = jnp.arange(2 * count, dtype=jnp.int32)[None] == target.bound
    aimed = homing & is_target & (sample >= _SAMPLES)
    beyond = jnp.where(aimed, excess > 0, (excess > margin[None]) & (sample <= _SAMPLES))
    row, marks = first_marked_row(beyond & (sample > 0))

    def marked_excess(t: Array) -> Array:
        return jnp.where(marks, bounds.excess(t - delays(t, segment.value(t))), -jnp.inf)

    near = take(jnp.abs(excess[_SAMPLES]) <= margin / 2, jnp.maximum(target.bound, 0))
    on_bound = homing & (row >= _SAMPLES) & near
    low = take(ts, row - 1)
    high = take(ts, row)
    time = bisect(lambda t: marked_excess(t).max(), low, high, marks.any() & ~on_bound)
    bound = jnp.where(marks.any(), jnp.argmax(marked_excess(time)).astype(jnp.int32), NO_BOUND)
    spent = target.tries >= _MOST_TRIES
    no_nearer = (bound == target.bound) & ((jnp.abs(time - t1) <= tie) | spent)
    landed = on_bound | homing & ((t1 - t0 <= tie) | no_nearer)
    return Finding(
        moves,
        jnp.where(landed, target.bound, jnp.where(spent, NO_BOUND, bound)),
        time,
        landed,
        _may_hide_a_crossing(excess, margin) & (t1 - t0 > 1e-3 * unit) & setup.adaptive,
        *_first_negative(setup, segment, delays, ts[:-1], values[:-1]),
    )
