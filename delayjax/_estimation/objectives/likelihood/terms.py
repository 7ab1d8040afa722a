"""The cost of each value under a likelihood, and its derivatives.

Errors whose correlation decays exponentially are a Markov chain. So each value is conditioned on
the one before it in time, which shifts its location and narrows its spread. After that every value
is a term of its own, with or without correlation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...data.samples import Matrix, Samples
from .family import Information, Values
from .location_scale import LocationScale
from .parts import Part


class Prepared(NamedTuple):
    """What a likelihood keeps in `Samples.prepared`. Either is None where it isn't needed."""

    previous: Int[Array, "times outputs"] | None
    """See `previous_rows`."""
    counts: Float[Array | np.ndarray, " counts"] | None
    """As in `Values`."""


class Conditional(NamedTuple):
    """The parameters of each value's distribution, given the values before it."""

    location: Matrix
    spread: Matrix


class Terms(NamedTuple):
    """One part of one experiment."""

    part: Part
    samples: Samples

    @property
    def present(self) -> Bool[Array, "times outputs"]:
        return ~jnp.isnan(self.part.own(self.samples.measured))

    @property
    def values(self) -> Values:
        part, samples = self
        censoring = None if samples.censoring is None else part.own(samples.censoring)
        ys = jnp.where(self.present, part.own(samples.measured), 1)
        return Values(ys, censoring, samples.prepared.counts)

    def conditional(self, outputs: Matrix, noise: Float[Array, " noise"]) -> Conditional:
        part, samples = self
        family = part.family
        values = self.values
        location = family.location(jnp.where(self.present, part.own(outputs), 1), values)
        spread = jnp.asarray(part.spread(noise, samples))
        if not part.correlation_times:
            return Conditional(location, spread)
        assert isinstance(family, LocationScale)
        previous = part.own(samples.prepared.previous)
        gaps = jnp.where(previous >= 0, samples.ts[:, None] - jnp.asarray(samples.ts)[previous], 1)
        decay = gaps / noise[np.array(part.correlation_times)][None]
        errors = (family.transformed(values.ys) - location) / spread
        carried = jnp.exp(-decay) * jnp.take_along_axis(errors, previous, axis=0)
        return Conditional(
            location + spread * jnp.where(previous >= 0, carried, 0),
            spread * jnp.where(previous >= 0, jnp.sqrt(-jnp.expm1(-2 * decay)), 1),
        )

    def costs(self, given: Conditional) -> Matrix:
        """Zero for a missing value."""
        return jnp.where(self.present, self.part.family.costs(self.values, *given), 0)

    def derivatives(
        self, given: Conditional, observed: ArrayLike
    ) -> tuple[Conditional, Information]:
        """Each cost's slopes, and its information: the `observed` one, or else the expected."""
        family = self.part.family
        one = jnp.ones_like(given[0])
        zero = jnp.zeros_like(given[0])
        slopes, push = jax.linearize(jax.grad(lambda given: self.costs(given).sum()), given)
        by_location = push(Conditional(one, zero))
        by_spread = push(Conditional(zero, one))
        exact = Information(by_location.location, by_location.spread, by_spread.spread)
        expected = family.expected(self.values, *given)
        pairs = zip(family.observed(exact, expected), expected, strict=True)
        chosen = (jnp.where(self.present, jnp.where(observed, *pair), 0) for pair in pairs)
        return slopes, Information(*chosen)


def gradient_and_curvature(
    slopes: Conditional, information: Information, tangents: Conditional
) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """By the chain rule, for `tangents` that have the fitted numbers on a first axis."""
    location, spread = (tangent.reshape(len(tangent), -1) for tangent in tangents)
    weights = Information(*(entry.reshape(1, -1) for entry in information))
    gradient = location @ slopes.location.ravel() + spread @ slopes.spread.ravel()
    curvature = (weights.location * location + weights.mixed * spread) @ location.T
    return gradient, curvature + (weights.mixed * location + weights.spread * spread) @ spread.T
