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
        """The distribution of each value, for these outputs and noise parameters."""
        part, samples = self
        family = part.family
        values = self.values
        predicted = jnp.where(self.present, part.own(outputs), 1)
        location = family.location(predicted, values)
        spread = jnp.asarray(part.spread(noise, samples))
        if not part.correlation_times:
            return Conditional(location, spread)

        assert isinstance(family, LocationScale)
        previous = part.own(samples.prepared.previous)
        has_previous = previous >= 0
        gaps = jnp.where(has_previous, samples.ts[:, None] - jnp.asarray(samples.ts)[previous], 1)
        decay = gaps / noise[np.array(part.correlation_times)][None]

        # With the correlation c = exp(-decay), a standardised error has the mean c times the one
        # before it, and the variance 1 - c^2.
        errors = (family.transformed(values.ys) - location) / spread
        error_mean = jnp.exp(-decay) * jnp.take_along_axis(errors, previous, axis=0)
        error_sd = jnp.sqrt(-jnp.expm1(-2 * decay))
        return Conditional(
            location=location + spread * jnp.where(has_previous, error_mean, 0),
            spread=spread * jnp.where(has_previous, error_sd, 1),
        )

    def costs(self, given: Conditional) -> Matrix:
        """Zero for a missing value."""
        costs = self.part.family.costs(self.values, given.location, given.spread)
        return jnp.where(self.present, costs, 0)

    def derivatives(
        self, given: Conditional, observed: ArrayLike
    ) -> tuple[Conditional, Information]:
        """Each cost's slopes, and its information: the `observed` one, or else the expected."""
        family = self.part.family
        one = jnp.ones_like(given.location)
        zero = jnp.zeros_like(given.location)

        # Each cost reads only its own location and spread, so two tangents give the whole Hessian.
        gradient = jax.grad(lambda given: self.costs(given).sum())
        slopes, hessian_times = jax.linearize(gradient, given)
        along_location = hessian_times(Conditional(one, zero))
        along_spread = hessian_times(Conditional(zero, one))
        exact = Information(
            location=along_location.location,
            mixed=along_location.spread,
            spread=along_spread.spread,
        )
        expected = family.expected(self.values, given.location, given.spread)

        def choose(if_observed: Matrix, if_expected: Matrix) -> Matrix:
            return jnp.where(self.present, jnp.where(observed, if_observed, if_expected), 0)

        return slopes, jax.tree.map(choose, family.observed(exact, expected), expected)


def gradient_and_curvature(
    slopes: Conditional, information: Information, tangents: Conditional
) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """By the chain rule, for `tangents` that have the fitted numbers on a first axis."""
    n_fitted = len(tangents.location)
    location = tangents.location.reshape(n_fitted, -1)
    spread = tangents.spread.reshape(n_fitted, -1)
    weights = jax.tree.map(lambda entry: entry.reshape(1, -1), information)

    gradient = location @ slopes.location.ravel() + spread @ slopes.spread.ravel()
    through_location = (weights.location * location + weights.mixed * spread) @ location.T
    through_spread = (weights.mixed * location + weights.spread * spread) @ spread.T
    return gradient, through_location + through_spread
