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


class Reading(NamedTuple):
    """The levels at one time, or at each of several."""

    t: Float[Array, "*times"]
    levels: Float[Array, "*times levels"]
    rates: Float[Array, "*times levels"]

    def at(self, index: Array | int) -> "Reading":
        return jax.tree.map(lambda array: take(array, index), self)


class Bounds(NamedTuple):
    """Where each level may lie."""

    lower: Float[Array, " levels"]
    upper: Float[Array, " levels"]
    allowance: Float[Array, " levels"]
    """The excess that doesn't count, because a crossing just before left a residue."""
    expiry: Float[Array, " levels"]
    """The time from which the allowance no longer applies."""

    def with_expiry(self, samples: Reading) -> "Bounds":
        """The allowance ends at the first sample that is well within the bounds."""
        inside = self.excess(samples) < -2 * self.allowance[None]
        return self._replace(expiry=jnp.where(inside, samples.t[:, None], jnp.inf).min(axis=0))

    def _spread(self, reading: Reading) -> "Bounds":
        return Bounds(*(jnp.broadcast_to(array, reading.levels.shape) for array in self))

    def side(self, reading: Reading) -> Array:
        """1 where the upper bound is the nearer, and -1 where the lower is."""
        lower, upper, *_ = self._spread(reading)
        levels = reading.levels
        return jnp.where(levels - upper > lower - levels, 1, -1).astype(levels.dtype)

    def excess(self, reading: Reading) -> Array:
        """Positive for a level that has crossed."""
        lower, upper, allowance, expiry = self._spread(reading)
        allowance = jnp.where(reading.t[..., None] < expiry, allowance, 0)
        return jnp.maximum(reading.levels - upper, lower - reading.levels) - allowance


class Crossing(NamedTuple):
    """The first crossing within a step."""

    found: Bool[Array, ""]
    level: Int[Array, ""]
    reading: Reading
    """Just after it."""


def reader(levels: Callable[[Array], Array]) -> Callable[[Array], Reading]:
    """From the levels as a function of time, the same with their rates."""

    def read(t: Array) -> Reading:
        values, rates = jax.jvp(levels, (t,), (jnp.ones_like(t),))
        return Reading(t, values, jnp.nan_to_num(rates))

    return read


def sample_step(read: Callable[[Array], Reading], t0: Array, t1: Array) -> Reading:
    """Evenly spaced readings, from one end of a step to the other."""
    fractions = np.linspace(0, 1, _INTERVALS + 1, dtype=t0.dtype)
    return jax.vmap(read)(t0 + fractions * (t1 - t0))


def is_coarse(bounds: Bounds, samples: Reading) -> Bool[Array, ""]:
    """Whether a level bends so much between samples that its values and rates say too little."""
    width = samples.t[1] - samples.t[0]
    clearance = jnp.abs(bounds.excess(samples))
    before = samples.rates[:-1]
    after = samples.rates[1:]
    defect = jnp.abs(jnp.diff(samples.levels, axis=0) - width * (before + after) / 2)
    swing = width * jnp.maximum(jnp.abs(before), jnp.abs(after))
    noise = 100 * float(jnp.finfo(width.dtype).eps) * jnp.abs(samples.levels[1:])
    near = 0.3 * jnp.maximum(clearance[:-1], clearance[1:])
    return jnp.any((defect > 0.1 * swing + near + noise) & (swing > 0))


def _near_misses(bounds: Bounds, samples: Reading) -> Bool[Array, "intervals levels"]:
    """Where the excess has a peak, and the tangents on both sides of it reach above zero."""
    excess = bounds.excess(samples)
    width = samples.t[1] - samples.t[0]
    rise = bounds.side(samples) * samples.rates * width
    return (rise[:-1] > 0) & (rise[1:] < 0) & (excess[:-1] > -rise[:-1]) & (excess[1:] > rise[1:])


def first_crossing(
    read: Callable[[Array], Reading],
    bounds: Bounds,
    samples: Reading,
    resting: Bool[Array, " levels"],
    precision: Array,
) -> Crossing:
    """Examine the suspect intervals in turn. A `resting` level crosses on reaching its bound."""
    count = resting.size

    def crossed(reading: Reading) -> Array:
        excess = bounds.excess(reading)
        return (excess > 0) | (jnp.broadcast_to(resting, excess.shape) & (excess == 0))

    hits = crossed(samples)[1:].ravel()
    places = jnp.arange(hits.size, dtype=jnp.int32)

    def examine(state: tuple[Array, Reading]) -> tuple[Array, Reading]:
        suspects, _ = state
        place = jnp.argmax(suspects).astype(jnp.int32)
        interval = place // count
        index = place % count
        seeks_peak = ~take(hits, place)

        def halve(ends: tuple[Array, Reading]) -> tuple[Array, Reading]:
            low, high = ends
            middle = read((low + high.t) / 2)
            falls = take(bounds.side(middle) * middle.rates, index) < 0
            past = jnp.any(crossed(middle)) | (seeks_peak & falls)
            return select(past, (low, middle), (middle.t, high))

        ends = take(samples.t, interval), samples.at(interval + 1)
        _, high = lax.while_loop(lambda ends: ends[1].t - ends[0] > precision, halve, ends)
        return suspects & (places != place) & ~jnp.any(crossed(high)), high

    suspects = hits | _near_misses(bounds, samples).ravel()
    _, reading = lax.while_loop(
        lambda s: jnp.any(s[0]), examine, (suspects, samples.at(_INTERVALS))
    )
    marks = crossed(reading)
    return Crossing(jnp.any(marks), jnp.argmax(marks).astype(jnp.int32), reading)
