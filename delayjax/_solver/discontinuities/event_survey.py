"""Following the levels of events and thresholds along a step's dense output.

Each level must stay between two bounds, which its mode sets; see `analysis/thresholds/hold.py`. Its
*excess* is how far it lies beyond the nearer one. The survey samples levels with their slopes, so
that it also notices one that leaves and returns between two samples.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import select
from ..._jax.rows import take

_INTERVALS = 16
"""A step is sampled at the ends of so many intervals."""


class LevelReading(NamedTuple):
    """The levels at one time, or at each of several."""

    t: Float[Array, "*times"]
    levels: Float[Array, "*times levels"]
    rates: Float[Array, "*times levels"]
    """Their derivatives with respect to time."""

    def at(self, index: Array | int) -> "LevelReading":
        """The reading at one of several times."""
        return jax.tree.map(lambda array: take(array, index), self)


class LevelBounds(NamedTuple):
    """Where each level may lie."""

    lower: Float[Array, " levels"]
    upper: Float[Array, " levels"]
    allowance: Float[Array, " levels"]
    """The excess that doesn't count, because a crossing just before left a residue."""
    expiry: Float[Array, " levels"]
    """The time from which the allowance no longer applies."""

    def with_expiry(self, samples: LevelReading) -> "LevelBounds":
        """The allowance ends at the first sample that is well within the bounds."""
        inside = self.excess(samples) < -2 * self.allowance[None]
        times_inside = jnp.where(inside, samples.t[:, None], jnp.inf)
        return self._replace(expiry=times_inside.min(axis=0))

    def _broadcast(self, reading: LevelReading) -> "LevelBounds":
        return LevelBounds(*(jnp.broadcast_to(array, reading.levels.shape) for array in self))

    def side(self, reading: LevelReading) -> Array:
        """1 where the upper bound is the nearer, and -1 where the lower is."""
        bounds = self._broadcast(reading)
        levels = reading.levels
        upper_is_nearer = levels - bounds.upper > bounds.lower - levels
        return jnp.where(upper_is_nearer, 1, -1).astype(levels.dtype)

    def excess(self, reading: LevelReading) -> Array:
        """Positive for a level that has crossed."""
        lower, upper, allowance, expiry = self._broadcast(reading)
        allowance = jnp.where(reading.t[..., None] < expiry, allowance, 0)
        return jnp.maximum(reading.levels - upper, lower - reading.levels) - allowance


class LevelCrossing(NamedTuple):
    """The first crossing within a step."""

    found: Bool[Array, ""]
    level: Int[Array, ""]
    """Which level crosses."""
    reading: LevelReading
    """Just after it."""


def reader(levels: Callable[[Array], Array]) -> Callable[[Array], LevelReading]:
    """From the levels as a function of time, the same with their rates."""

    def read(t: Array) -> LevelReading:
        values, rates = jax.jvp(levels, (t,), (jnp.ones_like(t),))
        return LevelReading(t, values, jnp.nan_to_num(rates))

    return read


def sample_step(read: Callable[[Array], LevelReading], t0: Array, t1: Array) -> LevelReading:
    """Evenly spaced readings, from one end of a step to the other."""
    fractions = np.linspace(0, 1, _INTERVALS + 1, dtype=t0.dtype)
    return jax.vmap(read)(t0 + fractions * (t1 - t0))


def is_coarse(bounds: LevelBounds, samples: LevelReading) -> Bool[Array, ""]:
    """Whether a level bends so much between samples that its values and rates say too little."""
    width = samples.t[1] - samples.t[0]
    rate_before = samples.rates[:-1]
    rate_after = samples.rates[1:]
    trapezoid = width * (rate_before + rate_after) / 2
    defect = jnp.abs(jnp.diff(samples.levels, axis=0) - trapezoid)

    # The defect matters unless it is small beside the change, the way to the bound, or round-off.
    change = width * jnp.maximum(jnp.abs(rate_before), jnp.abs(rate_after))
    distances = jnp.abs(bounds.excess(samples))
    clearance = jnp.maximum(distances[:-1], distances[1:])
    noise = 100 * float(jnp.finfo(width.dtype).eps) * jnp.abs(samples.levels[1:])
    allowed = 0.1 * change + 0.3 * clearance + noise
    return jnp.any((defect > allowed) & (change > 0))


def _near_misses(bounds: LevelBounds, samples: LevelReading) -> Bool[Array, "intervals levels"]:
    """Where the excess has a peak, and the tangents on both sides of it reach above zero."""
    excess = bounds.excess(samples)
    width = samples.t[1] - samples.t[0]
    rise = bounds.side(samples) * samples.rates * width

    has_peak = (rise[:-1] > 0) & (rise[1:] < 0)
    left_tangent_crosses = excess[:-1] > -rise[:-1]
    right_tangent_crosses = excess[1:] > rise[1:]
    return has_peak & left_tangent_crosses & right_tangent_crosses


class _LevelBracket(NamedTuple):
    """An interval that may hold a crossing, with the levels at its later end."""

    low: Float[Array, ""]
    high: LevelReading


class _Suspects(NamedTuple):
    """The state of the search through the intervals of a step."""

    remaining: Bool[Array, " intervals*levels"]
    last_reading: LevelReading


def first_crossing(
    read: Callable[[Array], LevelReading],
    bounds: LevelBounds,
    samples: LevelReading,
    resting: Bool[Array, " levels"],
    precision: Array,
) -> LevelCrossing:
    """Examine the suspect intervals in turn. A `resting` level crosses on reaching its bound.

    An interval is suspect for a level that has crossed by its end, or that nearly crosses within
    it. Bisection then closes in on the crossing, or on the peak of the excess.
    """
    n_levels = resting.size

    def crossed(reading: LevelReading) -> Array:
        excess = bounds.excess(reading)
        return (excess > 0) | (jnp.broadcast_to(resting, excess.shape) & (excess == 0))

    crossed_by_end = crossed(samples)[1:].ravel()
    places = jnp.arange(crossed_by_end.size, dtype=jnp.int32)

    def is_wide(bracket: _LevelBracket) -> Array:
        return bracket.high.t - bracket.low > precision

    def examine_first(suspects: _Suspects) -> _Suspects:
        place = jnp.argmax(suspects.remaining).astype(jnp.int32)
        interval = place // n_levels
        level = place % n_levels
        seeks_peak = ~take(crossed_by_end, place)

        def halve(bracket: _LevelBracket) -> _LevelBracket:
            middle = read((bracket.low + bracket.high.t) / 2)
            excess_falls = take(bounds.side(middle) * middle.rates, level) < 0
            is_past = jnp.any(crossed(middle)) | (seeks_peak & excess_falls)
            first_half = _LevelBracket(bracket.low, middle)
            second_half = _LevelBracket(middle.t, bracket.high)
            return select(is_past, first_half, second_half)

        whole = _LevelBracket(take(samples.t, interval), samples.at(interval + 1))
        reading = lax.while_loop(is_wide, halve, whole).high
        # A crossing ends the search, by clearing all the suspects.
        remaining = suspects.remaining & (places != place) & ~jnp.any(crossed(reading))
        return _Suspects(remaining, reading)

    suspects = _Suspects(
        remaining=crossed_by_end | _near_misses(bounds, samples).ravel(),
        last_reading=samples.at(_INTERVALS),
    )
    suspects = lax.while_loop(lambda each: jnp.any(each.remaining), examine_first, suspects)
    marks = crossed(suspects.last_reading)
    return LevelCrossing(
        found=jnp.any(marks),
        level=jnp.argmax(marks).astype(jnp.int32),
        reading=suspects.last_reading,
    )
