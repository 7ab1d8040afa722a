"""The Poisson and negative binomial families, whose location is the logarithm of the mean.

The negative binomial has the variance mean + dispersion * mean^2. The formulas hold down to a
dispersion of 0, where it is the Poisson distribution. They are written as deviances, since the
usual terms grow like y log y and would cancel for large counts.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array

from ...._inference.residuals import Remedies
from ...data.samples import Matrix
from .. import advice
from ..interface import BandEdges, NoiseParameter, Prediction
from .family import Family, Information, Values, log_location, positive_band

_LEAST_DISPERSION = 1e-9
"""SciPy's distribution with this dispersion stands in for Poisson's."""
_LEAST_MEAN = 1e-9
"""A smaller output counts as this, where the measurement may be 0."""
_LARGE_MEAN = 1e4
"""JAX's sampler works in float32 and is too wide for larger means, which are all but normal."""


def _log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, with accurate derivatives near 0."""
    # A branch that isn't taken gets a harmless argument, or its NaN would reach the gradient.
    is_small = abs(x) < 0.03
    small_x = jnp.where(is_small, x, 0)
    large_x = jnp.where(is_small, 1, x)

    coefficients = np.array([(-1) ** k / (k + 1) for k in range(10, -1, -1)], x.dtype)
    taylor_series = jnp.polyval(coefficients, small_x)
    return jnp.where(is_small, taylor_series, jnp.log1p(large_x) / large_x)


def _stirling_error(reciprocal: Array) -> Array:
    """log Gamma(x) minus Stirling's approximation, as a function of 1/x."""
    # For a large x the difference would cancel, so Stirling's series takes over.
    use_series = reciprocal < 0.08
    u = jnp.where(use_series, reciprocal, 0)
    x = 1 / jnp.where(use_series, 1, reciprocal)

    coefficients = np.array([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12], u.dtype)
    difference = gammaln(x) - (x - 0.5) * jnp.log(x) + x - math.log(2 * math.pi) / 2
    return jnp.where(use_series, u * jnp.polyval(coefficients, u * u), difference)


@dataclass(frozen=True)
class Poisson(Family):
    """Its spread is 0. The methods allow for a dispersion, so `NegativeBinomial` shares them."""

    name: ClassVar[str] = "poisson"
    support: ClassVar[str] = "a count: a whole number, 0 or more"
    is_discrete: ClassVar[bool] = True

    def can_produce(self, ys: np.ndarray) -> np.ndarray:
        return (ys >= 0) & (ys == np.round(ys))

    def remedies(self, has_sigma: bool) -> Remedies:
        return Remedies(advice.WRONG_MODEL_OR_COUNTS, misfit=advice.OVERDISPERSED)

    def location(self, predicted: Matrix, values: Values) -> Matrix:
        may_be_zero = values.ys == 0
        if values.censoring is not None:
            may_be_zero = jnp.where(values.censoring == 0, may_be_zero, values.censoring < 0)
        floor = jnp.where(may_be_zero, _LEAST_MEAN, 0).astype(predicted.dtype)
        return log_location(predicted, floor)

    def _count_costs(self, ys: Array, location: Array, spread: Array) -> Array:
        """The negative logarithm of the probability of exactly these counts."""
        count = jnp.maximum(ys, 1)  # a count of 0 has a formula of its own
        log_ratio = location - jnp.log(count)
        saturated_cost = jnp.log(2 * np.pi * count) / 2 + _stirling_error(1 / count)
        half_deviance = count * (jnp.expm1(log_ratio) - log_ratio)
        return jnp.where(ys > 0, half_deviance + saturated_cost, jnp.exp(location))

    def costs(self, values: Values, location: Matrix, spread: Matrix) -> Matrix:
        ys, censoring, counts = values
        exact_cost = self._count_costs(ys, location, spread)
        if censoring is None or counts is None:
            return exact_cost

        # "Below" means less than the limit. "Above" is the complement of at most the limit.
        counts = counts[:, None, None]
        first_excluded = jnp.maximum(ys + (censoring > 0), 1)
        log_masses = -self._count_costs(counts, location[None], spread[None])
        log_cdf = logsumexp(log_masses, axis=0, where=counts < first_excluded[None])

        # Far in the upper tail 1 - cdf is lost in round-off, and the next count stands for it.
        is_resolved = log_cdf < -100 * np.finfo(ys.dtype).eps
        tail_cost = -jnp.log(-jnp.expm1(jnp.where(is_resolved, log_cdf, -1)))
        next_count_cost = self._count_costs(ys + 1, location, spread)
        cost_above = jnp.where(is_resolved, tail_cost, next_count_cost)

        censored_cost = jnp.where(censoring < 0, -log_cdf, cost_above)
        return jnp.where(censoring == 0, exact_cost, censored_cost)

    def expected(self, values: Values, location: Matrix, spread: Matrix) -> Information:
        mean = jnp.exp(location)
        weight = mean / (1 + spread * mean)
        if values.censoring is not None:
            # A mean far beyond the limit says next to nothing.
            variance = mean * (1 + spread * mean)
            z = values.censoring * (mean - values.ys) / jnp.sqrt(variance)
            censored_share = jax.nn.sigmoid(0.6 - 1.7 * z)
            weight = weight * jnp.where(values.censoring == 0, 1, censored_share)
        return Information(
            location=weight, mixed=jnp.zeros_like(weight), spread=weight**2 / (2 + spread)
        )

    def probabilities(
        self, ys: np.ndarray, predicted: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import betainc

        dispersion = np.maximum(spread, _LEAST_DISPERSION, dtype=float)
        size = 1 / dispersion
        success_probability = 1 / (1 + dispersion * np.maximum(predicted, 0))

        less = np.where(ys > 0, betainc(size, np.maximum(ys, 1), success_probability), 0)
        at_most = betainc(size, ys + 1.0, success_probability)
        return less, at_most

    def band(self, prediction: Prediction, spread: np.ndarray, ys: np.ndarray) -> BandEdges:
        from scipy import stats

        low, high = positive_band(prediction)
        mean = np.maximum(prediction.ys, 1e-12)
        tail = stats.norm.sf(prediction.quantile)

        # An uncertain mean, taken as gamma-distributed, adds to the dispersion.
        relative_error = np.minimum(prediction.stderr / mean, 1)
        dispersion = (1 + spread) * (1 + relative_error**2) - 1
        size = 1 / np.maximum(dispersion, _LEAST_DISPERSION, dtype=float)
        counts = stats.nbinom(size, size / (size + mean))

        sample_low = np.minimum(counts.ppf(tail), np.ceil(low))
        sample_high = np.maximum(counts.isf(tail), np.floor(high))
        return BandEdges(low, high, sample_low, sample_high)

    def draw(self, key: Array, predicted: Matrix, spread: Array) -> Matrix:
        mean = jnp.maximum(predicted, 0)
        normal_key, poisson_key = jax.random.split(key)
        large = jnp.round(mean + jnp.sqrt(mean) * jax.random.normal(normal_key, mean.shape))
        small = jax.random.poisson(poisson_key, jnp.minimum(mean, _LARGE_MEAN)).astype(mean.dtype)
        return jnp.where(mean > _LARGE_MEAN, large, small)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    name: ClassVar[str] = "negative-binomial"
    spread_name: ClassVar[str | None] = "dispersion"

    def remedies(self, has_sigma: bool) -> Remedies:
        return Remedies(advice.WRONG_MODEL_OR_COUNTS)

    def spread_parameter(self, ys: Array | np.ndarray) -> NoiseParameter:
        return NoiseParameter(0.1, lower=0.0, upper=1000.0)

    def _count_costs(self, ys: Array, location: Array, spread: Array) -> Array:
        count = jnp.maximum(ys, 1)  # a count of 0 has a formula of its own
        mean = jnp.exp(location)
        excess = mean - count
        variance_ratio = 1 + spread * count

        half_deviance = excess * _log1p_ratio(spread * excess / variance_ratio)
        half_deviance -= count * (location - jnp.log(count))

        saturated_cost = jnp.log(2 * np.pi * count * variance_ratio) / 2 + _stirling_error(
            1 / count
        )
        saturated_cost += _stirling_error(spread) - _stirling_error(spread / variance_ratio)

        cost_of_zero = mean * _log1p_ratio(spread * mean)
        return jnp.where(ys > 0, half_deviance + saturated_cost, cost_of_zero)

    def draw(self, key: Array, predicted: Matrix, spread: Array) -> Matrix:
        """Poisson counts whose mean is gamma-distributed."""
        gamma_key, count_key = jax.random.split(key)
        size = 1 / jnp.maximum(spread, 1e-7)
        mean = predicted * jax.random.gamma(gamma_key, size) / size
        return super().draw(count_key, mean, spread)
