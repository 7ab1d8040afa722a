"""Following varying delays along a step's dense output, to see what they cross.

Each delayed time t - delay must stay between two neighbouring breakpoints of the log, its *bounds*.
With n varying delays, index j is delay j's upper bound and n + j its lower one. The *excess* is how
far the delayed time lies beyond a bound. `crossings.py` acts on what the survey finds.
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

_INTERVALS = 16
"""A step is sampled at the ends of so many intervals, and once more beyond its end."""
_END = _INTERVALS
"""The sample at the step's end."""
_MOST_TRIES = 8
"""After so many tries to end a step on a crossing, it is left where it is."""
_ERROR_SAFETY = 1000
"""A delay may fall below zero by this many times what the state's tolerance accounts for."""
_FIXED_MESH_RTOL = 1e-6
"""The least relative error that is assumed of a fixed mesh, which no tolerance controls."""
_SHORTEST_HALVED = 1e-3
"""In units of `Setup.first_length`: a shorter step isn't halved to look for a hidden crossing."""

DelayFunction = Callable[[Array, Array], Float[Array, " varying"]]
"""The varying delays at a time and a state within one step."""


class DelayBounds(NamedTuple):
    """The breakpoints between which each delayed time lies."""

    lower: Float[Array, " varying"]
    upper: Float[Array, " varying"]

    def excess(self, delayed: Float[Array, "*times varying"]) -> Float[Array, "*times bounds"]:
        """How far the delayed times lie beyond each bound."""
        lower = jnp.broadcast_to(self.lower, delayed.shape)
        upper = jnp.broadcast_to(self.upper, delayed.shape)
        return jnp.concatenate([delayed - upper, lower - delayed], axis=-1)


class CrossingTarget(NamedTuple):
    """The crossing on which the rollout is trying to end a step."""

    bound: Int[Array, ""]
    """Which bound is crossed, or `NO_BOUND` if there is no target."""
    time: Float[Array, ""]
    tries: Int[Array, ""]


class DelayCrossing(NamedTuple):
    """The first crossing within a step."""

    bound: Int[Array, ""]
    """Which bound is crossed, or `NO_BOUND`."""
    time: Float[Array, ""]
    landed: Bool[Array, ""]
    """Whether the step ends on it."""


class NegativeDelay(NamedTuple):
    """The first delay to fall below zero within a step."""

    delay: Int[Array, ""]
    """Which one, or -1 for none."""
    time: Float[Array, ""]


class DelaySurvey(NamedTuple):
    """What a step's dense output shows."""

    corrections: Int[Array, " varying"]
    """+1 or -1 for a delayed time that is out of bounds from the start, as after a jump."""
    crossing: DelayCrossing
    undersampled: Bool[Array, ""]
    """Whether a bound may have been crossed and recrossed between the samples."""
    negative: NegativeDelay


class _SampledExcess(NamedTuple):
    """The delayed times along a step, against their bounds."""

    ts: Float[Array, " samples"]
    excess: Float[Array, "samples bounds"]
    tie: Float[Array, ""]
    """The round-off of the delayed times."""
    margin: Float[Array, " bounds"]
    """The excess that is too small to count as a crossing."""


def _first_negative(
    setup: Setup, segment: DenseSegment, delays: DelayFunction, ts: Array, values: Array
) -> NegativeDelay:
    """Which delay first falls below zero by more than the state's error explains, and when."""
    x = segment.x1
    rtol, atol = component_tolerances(setup.problem, x.size)
    if not setup.adaptive:
        rtol = jnp.maximum(rtol, _FIXED_MESH_RTOL)
    state_error = atol + rtol * jnp.maximum(jnp.abs(x), jnp.abs(segment.x0))
    jacobian = jax.jacrev(delays, argnums=1)(segment.t1, x)
    delay_error = jnp.nan_to_num(jnp.abs(jacobian) * state_error[None], posinf=0).sum(axis=1)
    allowed = _ERROR_SAFETY * delay_error + 16 * round_off(segment.t1, setup.problem.start)

    sample, is_negative = first_marked_row(values < -allowed[None])
    found = is_negative.any()
    delay = jnp.where(found, jnp.argmax(is_negative).astype(jnp.int32), -1)

    def deficit(t: Array) -> Array:
        return -take(delays(t, segment.value(t)), jnp.maximum(delay, 0))

    low = take(ts, jnp.maximum(sample - 1, 0))
    high = take(ts, sample)
    return NegativeDelay(delay, time=bisect(deficit, low, high, wanted=found))


def _may_hide_a_crossing(excess: Float[Array, "samples bounds"], margin: Array) -> Array:
    """Whether the samples nearly touch a bound, or are too coarse to show that they don't."""
    inner = excess[1:-1]
    rise = inner - excess[:-2]
    fall = inner - excess[2:]
    is_peak = (rise > 0) & (fall > 0)
    nearly_touches = is_peak & (inner + rise + fall > margin[None])

    # Samples resolve a function if their third differences are small beside their first.
    first_difference = jnp.max(jnp.abs(jnp.diff(excess, 1, axis=0)), axis=0)
    third_difference = jnp.max(jnp.abs(jnp.diff(excess, 3, axis=0)), axis=0)
    clearance = -jnp.minimum(excess.max(axis=0), 0)
    harmless = 1e3 * margin + 0.01 * clearance
    is_coarse = third_difference > jnp.maximum(0.2 * first_difference, harmless)
    return nearly_touches.any() | is_coarse.any()


def _resolution(
    segment: DenseSegment, delays: DelayFunction, tie: Array
) -> Float[Array, " bounds"]:
    """How far each delay moves within `tie` of the step's start. No landing can be more exact."""
    shifts = tie * np.array([-1, 0, 1], tie.dtype)
    start_slope = segment.terms[1:3].sum(axis=0)  # c1 + c2; see `methods/interface.py`
    states = segment.x0[None] + shifts[:, None] * start_slope[None]
    values = jax.vmap(delays)(segment.t0 + shifts, states)

    # A delay that jumps here moves on one side only.
    least_change = jnp.abs(jnp.diff(values, axis=0)).min(axis=0)
    return jnp.tile(jnp.nan_to_num(least_change, posinf=0), 2)


def _leaves_at_once(bounds: DelayBounds, t0: Array, excess: Array, noise: Array) -> Array:
    """Which delays vanish on their upper bound at `t0`, and from then on read beyond it.

    Such a delay never reads the slope before that breakpoint. If it left along a tangent,
    round-off would let it do so for a moment, and each propagation would stretch that moment.
    """
    above_upper = excess[:, : bounds.upper.size]
    begins_on_bound = jnp.all(above_upper[:2] >= -noise, axis=0)
    goes_beyond = jnp.any(above_upper > noise, axis=0)
    vanishes = jnp.abs(bounds.upper - t0) <= noise
    return begins_on_bound & goes_beyond & vanishes


def _corrections(
    bounds: DelayBounds, sampled: _SampledExcess, t0: Array, neutral: bool
) -> Int[Array, " varying"]:
    """See `DelaySurvey.corrections`."""
    count = bounds.upper.size
    excess = sampled.excess
    outside = (excess[0] > 4 * sampled.margin) & (excess[1] > sampled.margin)
    outside = outside.astype(jnp.int32)
    corrections = outside[:count] - outside[count:]
    if not neutral:
        return corrections
    return jnp.where(_leaves_at_once(bounds, t0, excess, noise=4 * sampled.tie), 1, corrections)


def _first_crossing(
    target: CrossingTarget,
    bounds: DelayBounds,
    segment: DenseSegment,
    delays: DelayFunction,
    sampled: _SampledExcess,
) -> DelayCrossing:
    ts, excess, tie, margin = sampled
    t1 = segment.t1
    was_aimed = (target.bound != NO_BOUND) & (target.time == t1)

    # The bound that the step was aimed at counts without a margin, and also just past the end.
    index = np.arange(len(ts))[:, None]
    is_target = jnp.arange(margin.size, dtype=jnp.int32)[None] == target.bound
    without_margin = was_aimed & is_target & (index >= _END)
    beyond = jnp.where(without_margin, excess > 0, (excess > margin[None]) & (index <= _END))
    sample, crossed = first_marked_row(beyond & (index > 0))
    found = crossed.any()

    ends_near_bounds = jnp.abs(excess[_END]) <= margin / 2
    ends_near_target = take(ends_near_bounds, jnp.maximum(target.bound, 0))
    on_target = was_aimed & (sample >= _END) & ends_near_target

    def excess_of_crossed(t: Array) -> Array:
        delayed = t - delays(t, segment.value(t))
        return jnp.where(crossed, bounds.excess(delayed), -jnp.inf)

    low = take(ts, sample - 1)
    high = take(ts, sample)
    time = bisect(lambda t: excess_of_crossed(t).max(), low, high, wanted=found & ~on_target)
    bound = jnp.where(found, jnp.argmax(excess_of_crossed(time)).astype(jnp.int32), NO_BOUND)

    # A step also counts as landed if another try could bring it no nearer.
    out_of_tries = target.tries >= _MOST_TRIES
    no_nearer = (bound == target.bound) & ((jnp.abs(time - t1) <= tie) | out_of_tries)
    has_no_length = t1 - segment.t0 <= tie
    landed = on_target | (was_aimed & (has_no_length | no_nearer))

    bound = jnp.where(out_of_tries, NO_BOUND, bound)
    return DelayCrossing(bound=jnp.where(landed, target.bound, bound), time=time, landed=landed)


def survey(
    setup: Setup,
    target: CrossingTarget,
    bounds: DelayBounds,
    segment: DenseSegment,
    delays: DelayFunction,
) -> DelaySurvey:
    """Sample the delayed times along a step, and once a little past its end."""
    t0 = segment.t0
    length = segment.t1 - t0
    fractions = (np.arange(_INTERVALS + 2) / _INTERVALS).astype(t0.dtype)
    ts = t0 + fractions * length
    values = jax.vmap(lambda t: delays(t, segment.value(t)))(ts)
    excess = bounds.excess(ts[:, None] - values)

    start = setup.problem.start
    time_unit = setup.first_length
    tie = round_off(segment.t1, start, jnp.max(jnp.abs(values[0])))
    resolution = _resolution(segment, delays, round_off(t0, start))
    margin = 16 * tie + 0.01 * setup.problem.rtol * time_unit + 4 * resolution
    sampled = _SampledExcess(ts, excess, tie, margin)

    is_long = length > _SHORTEST_HALVED * time_unit
    return DelaySurvey(
        corrections=_corrections(bounds, sampled, t0, setup.system.neutral),
        crossing=_first_crossing(target, bounds, segment, delays, sampled),
        undersampled=_may_hide_a_crossing(excess, margin) & is_long & setup.adaptive,
        negative=_first_negative(setup, segment, delays, ts[:-1], values[:-1]),
    )
