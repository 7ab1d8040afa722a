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
    """Draws the outputs of one family, in one experiment."""

    part: Part = eqx.field(static=True)
    predicted: Float[Array | np.ndarray, "times outputs"]
    spread: Array | np.ndarray
    """From `Family.for_drawing`."""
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

        def step(previous_error: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            correlation, shock = row
            error = correlation * previous_error + jnp.sqrt(1 - correlation**2) * shock
            return error, error

        shocks = jax.random.normal(key, predicted.shape)
        _, errors = lax.scan(step, shocks[0], (jnp.asarray(self.correlations), shocks))
        in_row_order = errors[jnp.argsort(self.order)]
        return family.with_errors(in_row_order, predicted, spread)


class _LikelihoodSampler(Sampler):
    """Whole measurements, as deviations from zero."""

    parts: list[_PartSampler]

    def deviation(self, key: Array) -> Array:
        keys = jax.random.split(key, len(self.parts))
        drawn = [sampler.draw(part_key) for sampler, part_key in zip(self.parts, keys, strict=True)]
        columns = [column for sampler in self.parts for column in sampler.part.columns]
        return jnp.hstack(drawn)[:, np.argsort(columns)].ravel()


def _part_sampler(
    part: Part, noise: np.ndarray, samples: Samples, fitted: np.ndarray
) -> _PartSampler:
    ys = np.asarray(part.own(samples.measured))
    predicted = np.where(np.isnan(ys), 1, np.asarray(part.own(fitted)))
    spread = np.asarray(part.spread(noise, samples))

    order = np.argsort(samples.ts, kind="stable")
    correlations = None
    if part.correlation_times:
        # The first row follows an infinite gap, and so is independent.
        gaps = np.diff(np.asarray(samples.ts)[order], prepend=-np.inf).astype(noise.dtype)
        correlations = np.exp(-gaps[:, None] / noise[list(part.correlation_times)])

    return _PartSampler(
        part=part,
        predicted=predicted,
        spread=part.family.for_drawing(ys, predicted, spread),
        order=order,
        correlations=correlations,
    )


def _limits(samples: Samples, all_samples: Sequence[Samples]) -> Limits | None:
    """A censored value keeps its limit. The others get their output's most lenient one."""
    censored = [other for other in all_samples if other.censoring is not None]
    if not censored:
        return None
    censoring = 0 if samples.censoring is None else samples.censoring

    def limits(side: int) -> np.ndarray:
        # Times `side`, the largest of the limits is the highest upper or the lowest lower one.
        signed = [
            np.where(other.censoring == side, side * other.measured, -np.inf) for other in censored
        ]
        furthest = np.concatenate(signed).max(axis=0)
        common = side * np.where(np.isfinite(furthest), furthest, np.inf)
        return np.where(censoring == side, samples.measured, common).astype(samples.measured.dtype)

    return Limits(lower=limits(-1), upper=limits(1))


def random_samples(
    parts: Sequence[Part],
    noise: np.ndarray,
    all_samples: Sequence[Samples],
    fitted: Sequence[np.ndarray],
) -> list[RandomSamples]:
    """For each experiment, measurements at its own times, with its own gaps and limits."""
    return [
        RandomSamples(
            centre=0 * np.asarray(samples.measured),
            sampler=_LikelihoodSampler([_part_sampler(part, noise, samples, ys) for part in parts]),
            limits=_limits(samples, all_samples),
        )
        for samples, ys in zip(all_samples, fitted, strict=True)
    ]
