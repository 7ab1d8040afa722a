"""On which side of its bounds each event and threshold stands, and how a step's start changes that.

The declared events come first. For them, the mode is the sign of the condition, or 0 while that is
unknown: at the start, and after the event has fired. For a threshold, an even mode lies on a bound
and an odd one between two; see `analysis/thresholds/hold.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..analysis.thresholds import LIVE, mode_at
from ..problem.flat import EventSystem
from .event_survey import LevelBounds, LevelReading


class LevelSides(NamedTuple):
    """What the rollout remembers of each level."""

    modes: Int[Array, " levels"]
    allowance: Float[Array, " levels"]
    """See `LevelBounds`."""
    overshot: Bool[Array, " levels"]
    """Whether it crossed so near the end of the last step that this was left for the next."""
    last_levels: Float[Array, " levels"]
    """Those at the end of the last step."""


def is_declared(events: EventSystem) -> Bool[np.ndarray, " levels"]:
    """Marks the declared events among all levels."""
    return np.arange(events.size) < events.declared


def is_rounding(events: EventSystem) -> Bool[np.ndarray, " levels"]:
    """Marks the thresholds that change at every integer."""
    return np.concatenate([np.zeros(events.declared, bool), np.array(events.rounds, bool)])


def bounds_of(events: EventSystem, sides: LevelSides) -> LevelBounds:
    """The bounds that the modes set."""
    modes = sides.modes
    dtype = sides.allowance.dtype
    # A mode counts in halves, so its bounds are half of it, rounded down and up.
    lower = (modes // 2).astype(dtype)
    upper = (-(-modes // 2)).astype(dtype)

    is_unknown = is_declared(events) & (modes == 0)
    unbounded = (modes == LIVE) | is_unknown
    only_at_zero = ~is_rounding(events)
    return LevelBounds(
        lower=jnp.where(unbounded | (only_at_zero & (modes < 0)), -jnp.inf, lower),
        upper=jnp.where(unbounded | (only_at_zero & (modes > 0)), jnp.inf, upper),
        allowance=sides.allowance,
        expiry=jnp.full_like(sides.allowance, jnp.inf),
    )


def _heading(
    offsets: Float[Array, "samples levels"], start_rates: Array, allowance: Array
) -> Int[Array, " levels"]:
    """Which way each offset leaves zero: by its rate, or else by the first sample that differs."""
    is_away = jnp.abs(offsets) > allowance[None]
    is_first_away = is_away & (jnp.cumsum(is_away.astype(jnp.int32), axis=0) == 1)
    first_offset = jnp.where(is_first_away, offsets, 0).sum(axis=0)

    rate_says_nothing = is_away[0] | (start_rates == 0)
    return jnp.sign(jnp.where(rate_says_nothing, first_offset, start_rates)).astype(jnp.int32)


def with_known_sides(events: EventSystem, sides: LevelSides, samples: LevelReading) -> LevelSides:
    """Settle the unknown sides of declared events, which fires nothing."""
    is_unknown = is_declared(events) & (sides.modes == 0)
    heading = _heading(samples.levels, samples.rates[0], sides.allowance)
    return sides._replace(modes=jnp.where(is_unknown, heading, sides.modes))


def comes_to_rest(
    events: EventSystem, sides: LevelSides, samples: LevelReading
) -> Bool[Array, "intervals levels"]:
    """For each interval and threshold, whether the level stays exactly on a bound."""
    excess = bounds_of(events, sides).excess(samples)
    begins_on_bound = excess[:-1] == 0
    ends_on_bound = excess[1:] == 0

    # No later sample can confirm a rest that begins in the last interval, so the rate must do.
    n_intervals = len(excess) - 1
    is_last_interval = np.arange(n_intervals) == n_intervals - 1
    stops_at_the_end = is_last_interval[:, None] & (samples.rates[1:] == 0)

    is_between_bounds = ~is_declared(events) & (sides.modes % 2 == 1) & (sides.allowance == 0)
    has_length = samples.t[1] > samples.t[0]
    rests = (begins_on_bound | stops_at_the_end) & ends_on_bound
    return rests & is_between_bounds[None] & has_length


def has_jumped(
    bounds: LevelBounds, sides: LevelSides, start: LevelReading, margin: Array
) -> Bool[Array, " levels"]:
    """Which levels begin the step beyond their bounds, and didn't get there continuously."""
    excess = bounds.excess(start)
    change = jnp.abs(start.levels - sides.last_levels)
    is_sudden = jnp.maximum(excess, change) > 4 * margin * jnp.abs(start.rates)
    return (excess > 0) & is_sudden & ~sides.overshot


def after_a_breakpoint(
    events: EventSystem, sides: LevelSides, samples: LevelReading, jumped: Array
) -> LevelSides:
    """The thresholds as they stand at the start of a step, where anything may have changed."""
    start = samples.at(0)
    modes = sides.modes
    is_threshold = ~is_declared(events)
    rests_from_start = comes_to_rest(events, sides, samples)[0]
    is_read_afresh = is_threshold & (jumped | rests_from_start)

    # A level that was on a bound may have left it by the step's second sample.
    bound = (modes // 2).astype(start.levels.dtype)
    offsets = samples.levels[:2] - bound[None]
    heading = _heading(offsets, samples.rates[0], sides.allowance)
    was_on_bound = is_threshold & (modes % 2 == 0) & (modes != LIVE)
    leaves = was_on_bound & ~is_read_afresh & (jnp.abs(offsets[1]) > sides.allowance)

    # Any allowance keeps a level that has just left a bound from counting as at rest on it.
    tiny = float(jnp.finfo(start.levels.dtype).tiny)
    allowance = jnp.where(leaves, tiny, sides.allowance)
    modes = jnp.where(leaves, modes + heading, modes)
    return sides._replace(
        modes=jnp.where(is_read_afresh, mode_at(start.levels, is_rounding(events)), modes),
        allowance=jnp.where(is_read_afresh, 0, allowance),
    )
