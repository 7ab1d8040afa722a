"""Measurements drawn from a fitted likelihood, for the bootstrap."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ...data.distribution import Sampler
from ...data.samples import Limits, Matrix, RandomSamples, Samples
from .location_scale import Normal
from .parts import Part


class _PartSampler(eqx.Module):
    part: Part = eqx.field(static=True)
    predicted: Float[Array | np.ndarray, "times outputs"]
    spread: Array | np.ndarray
    order: Int[np.ndarray, " times"]
    """The rows in order of time."""
    correlations: Float[np.ndarray, "times outputs"] | None
    """Of each of those rows with the one before."""

    def draw(self, key: Array) -> Matrix:
        family = self.part.family
        predicted = jnp.asarray(self.predicted)
        spread = jnp.asarray(self.spread)
        if self.correlations is None:
            return family.draw(key, predicted, spread)
        assert isinstance(family, Normal)

        def step(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            correlation, shock = row
            error = correlation * last + jnp.sqrt(1 - correlation**2) * shock
            return error, error

        shocks = jax.random.normal(key, predicted.shape)
        _, errors = lax.scan(step, shocks[0], (jnp.asarray(self.correlations), shocks))
        return family.with_errors(errors[jnp.argsort(self.order)], predicted, spread)


class _LikelihoodSampler(Sampler):
    """Whole measurements, as deviations from zero."""

    parts: list[_PartSampler]

    def deviation(self, key: Array) -> Array:
        keys = jax.random.split(key, len(self.parts))
        drawn = jnp.hstack([part.draw(own) for part, own in zip(self.parts, keys, strict=True)])
        return drawn[:, np.argsort([k for own in self.parts for k in own.part.columns])].ravel()


def _part_sampler(
    part: Part, noise: np.ndarray, samples: Samples, fitted: np.ndarray
) -> _PartSampler:
    ys, predicted, spread = map(
        np.asarray, (part.own(samples.measured), part.own(fitted), part.spread(noise, samples))
    )
    predicted = np.where(np.isnan(ys), 1, predicted)
    order = np.argsort(samples.ts, kind="stable")
    correlations = None
    if part.correlation_times:
        gaps = np.diff(np.asarray(samples.ts)[order], prepend=-np.inf).astype(noise.dtype)
        correlations = np.exp(-gaps[:, None] / noise[list(part.correlation_times)])
    numbers = part.family.for_drawing(ys, predicted, spread)
    return _PartSampler(part, predicted, numbers, order, correlations)


def _limits(samples: Samples, everyone: Sequence[Samples]) -> Limits | None:
    """A censored value keeps its limit. The others get their output's most lenient one."""
    censored = [other for other in everyone if other.censoring is not None]
    if not censored:
        return None
    own = 0 if samples.censoring is None else samples.censoring

    def limits(side: int) -> np.ndarray:
        outwards = [np.where(s.censoring == side, side * s.measured, -np.inf) for s in censored]
        furthest = np.concatenate(outwards).max(axis=0)
        common = side * np.where(np.isfinite(furthest), furthest, np.inf)
        return np.where(own == side, samples.measured, common).astype(samples.measured.dtype)

    return Limits(limits(-1), limits(1))


def random_samples(
    parts: Sequence[Part],
    noise: np.ndarray,
    everyone: Sequence[Samples],
    fitted: Sequence[np.ndarray],
) -> list[RandomSamples]:
    """For each experiment, measurements at its own times, with its own gaps and limits."""
    return [
        RandomSamples(
            centre=0 * np.asarray(samples.measured),
            sampler=_LikelihoodSampler([_part_sampler(part, noise, samples, ys) for part in parts]),
            limits=_limits(samples, everyone),
        )
        for samples, ys in zip(everyone, fitted, strict=True)
    ]
