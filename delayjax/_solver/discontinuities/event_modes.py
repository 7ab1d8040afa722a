"""On which side of its bounds each event and threshold stands, and how a step's start changes that.

The declared events come first. For them, the mode is the sign of the condition, or 0 while that is
unknown: at the start, and after the event has fired.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..analysis.thresholds import LIVE, mode_at
from ..problem.flat import EventSystem
from .event_survey import Bounds, Reading


class Sides(NamedTuple):
    """What the rollout remembers of each level."""

    modes: Int[Array, " levels"]
    allowance: Float[Array, " levels"]
    """See `Bounds`."""
    overshot: Bool[Array, " levels"]
    """Whether it crossed so near the end of the last step that this was left for the next."""
    last_levels: Float[Array, " levels"]
    """Those at the end of the last step."""


def is_declared(events: EventSystem) -> Bool[np.ndarray, " levels"]:
    """Marks the declared events among all levels."""
    return np.arange(events.size) < events.declared


def rounds(events: EventSystem) -> Bool[np.ndarray, " levels"]:
    """Marks the thresholds that change at every integer."""
    return np.array([False] * events.declared + [*events.rounds], bool)


def bounds_of(events: EventSystem, sides: Sides) -> Bounds:
    """The bounds that the modes set."""
    modes = sides.modes
    dtype = sides.allowance.dtype
    on_integers = rounds(events)
    free = (modes == LIVE) | (is_declared(events) & (modes == 0))
    lower = (modes // 2).astype(dtype)
    upper = (-(-modes // 2)).astype(dtype)
    return Bounds(
        lower=jnp.where(free | (~on_integers & (modes < 0)), -jnp.inf, lower),
        upper=jnp.where(free | (~on_integers & (modes > 0)), jnp.inf, upper),
        allowance=sides.allowance,
        expiry=jnp.full_like(sides.allowance, jnp.inf),
    )


def _heading(samples: Reading, offsets: Array, allowance: Array) -> Int[Array, " levels"]:
    """Which way each level leaves zero: by its rate, or else by the first sample that differs."""
    away = jnp.abs(offsets) > allowance[None]
    first = away & (jnp.cumsum(away.astype(jnp.int32), axis=0) == 1)
    later = jnp.where(first, offsets, 0).sum(axis=0)
    rates = samples.rates[0]
    return jnp.sign(jnp.where(away[0] | (rates == 0), later, rates)).astype(jnp.int32)


def with_known_sides(events: EventSystem, sides: Sides, samples: Reading) -> Sides:
    """Settle the unknown sides of declared events, which fires nothing."""
    unknown = is_declared(events) & (sides.modes == 0)
    heading = _heading(samples, samples.levels, sides.allowance)
    return sides._replace(modes=jnp.where(unknown, heading, sides.modes))


def comes_to_rest(events: EventSystem, sides: Sides, samples: Reading) -> Array:
    """For each interval and threshold, whether the level stays exactly on a bound."""
    excess = bounds_of(events, sides).excess(samples)
    between = ~is_declared(events) & (sides.modes % 2 == 1) & (sides.allowance == 0)
    has_length = samples.t[1] > samples.t[0]
    at_the_end = (np.arange(len(excess) - 1) == len(excess) - 2)[:, None] & (samples.rates[1:] == 0)
    return ((excess[:-1] == 0) | at_the_end) & (excess[1:] == 0) & between[None] & has_length


def has_jumped(bounds: Bounds, sides: Sides, start: Reading, margin: Array) -> Array:
    """Which levels begin the step beyond their bounds, and didn't get there continuously."""
    excess = bounds.excess(start)
    change = jnp.abs(start.levels - sides.last_levels)
    is_sudden = jnp.maximum(excess, change) > 4 * margin * jnp.abs(start.rates)
    return (excess > 0) & is_sudden & ~sides.overshot


def after_a_breakpoint(events: EventSystem, sides: Sides, samples: Reading, jumped: Array) -> Sides:
    """The thresholds as they stand at the start of a step, where anything may have changed."""
    start = samples.at(0)
    modes = sides.modes
    moved = ~is_declared(events) & (jumped | comes_to_rest(events, sides, samples)[0])
    offsets = samples.levels[:2] - (modes // 2).astype(start.levels.dtype)[None]
    heading = _heading(samples, offsets, sides.allowance)
    leaves = ~is_declared(events) & (modes % 2 == 0) & (modes != LIVE) & ~moved
    leaves &= jnp.abs(offsets[1]) > sides.allowance
    tiny = float(jnp.finfo(start.levels.dtype).tiny)
    return sides._replace(
        modes=jnp.where(
            moved, mode_at(start.levels, rounds(events)), jnp.where(leaves, modes + heading, modes)
        ),
        # Any allowance keeps a level that has just left a bound from counting as at rest on it.
        allowance=jnp.where(moved, 0, jnp.where(leaves, tiny, sides.allowance)),
    )
