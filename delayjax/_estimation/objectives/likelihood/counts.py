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


def _log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, with accurate derivatives near 0."""
    small = abs(x) < 0.03
    near = jnp.where(small, x, 0)
    far = jnp.where(small, 1, x)
    series = jnp.polyval(np.array([(-1) ** k / (k + 1) for k in range(10, -1, -1)], x.dtype), near)
    return jnp.where(small, series, jnp.log1p(far) / far)


def _stirling_error(reciprocal: Array) -> Array:
    """log Gamma(x) less Stirling's approximation, as a function of 1/x."""
    small = reciprocal < 0.08
    u = jnp.where(small, reciprocal, 0)
    x = 1 / jnp.where(small, 1, reciprocal)
    terms = np.array([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12], u.dtype)
    exact = gammaln(x) - (x - 0.5) * jnp.log(x) + x - math.log(2 * math.pi) / 2
    return jnp.where(small, u * jnp.polyval(terms, u * u), exact)


@dataclass(frozen=True)
class Poisson(Family):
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
        return log_location(predicted, jnp.where(may_be_zero, 1e-9, 0).astype(predicted.dtype))

    def _count_costs(self, ys: Array, location: Array, spread: Array) -> Array:
        some = jnp.maximum(ys, 1)
        gap = location - jnp.log(some)
        at_best = jnp.log(2 * np.pi * some) / 2 + _stirling_error(1 / some)
        return jnp.where(ys > 0, some * (jnp.expm1(gap) - gap) + at_best, jnp.exp(location))

    def costs(self, values: Values, location: Matrix, spread: Matrix) -> Matrix:
        ys, censoring, counts = values
        exact = self._count_costs(ys, location, spread)
        if censoring is None or counts is None:
            return exact
        # The chance of a count under the limit, or for an upper limit, of one up to it.
        counts = counts[:, None, None]
        first_out = jnp.maximum(ys + (censoring > 0), 1)
        each = -self._count_costs(counts, location[None], spread[None])
        inside = logsumexp(each, axis=0, where=counts < first_out[None])
        # Far in the upper tail 1 - chance is lost in round-off, and the next count stands for it.
        resolved = inside < -100 * np.finfo(ys.dtype).eps
        above = -jnp.log(-jnp.expm1(jnp.where(resolved, inside, -1)))
        above = jnp.where(resolved, above, self._count_costs(ys + 1, location, spread))
        return jnp.where(censoring == 0, exact, jnp.where(censoring < 0, -inside, above))

    def expected(self, values: Values, location: Matrix, spread: Matrix) -> Information:
        mean = jnp.exp(location)
        weight = mean / (1 + spread * mean)
        if values.censoring is not None:
            # A mean far beyond the limit says next to nothing.
            z = values.censoring * (mean - values.ys) / jnp.sqrt(mean * (1 + spread * mean))
            weight = weight * jnp.where(values.censoring == 0, 1, jax.nn.sigmoid(0.6 - 1.7 * z))
        return Information(weight, jnp.zeros_like(weight), weight**2 / (2 + spread))

    def probabilities(
        self, ys: np.ndarray, predicted: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import betainc

        dispersion = np.maximum(spread, _LEAST_DISPERSION, dtype=float)
        chance = 1 / (1 + dispersion * np.maximum(predicted, 0))
        less = np.where(ys > 0, betainc(1 / dispersion, np.maximum(ys, 1), chance), 0)
        return less, betainc(1 / dispersion, ys + 1.0, chance)

    def band(self, prediction: Prediction, spread: np.ndarray, ys: np.ndarray) -> BandEdges:
        from scipy import stats

        low, high = positive_band(prediction)
        mean = np.maximum(prediction.ys, 1e-12)
        tail = stats.norm.sf(prediction.quantile)
        # An uncertain mean, taken as gamma-distributed, adds to the dispersion.
        dispersion = (1 + spread) * (1 + np.minimum(prediction.stderr / mean, 1) ** 2) - 1
        size = 1 / np.maximum(dispersion, _LEAST_DISPERSION, dtype=float)
        counts = stats.nbinom(size, size / (size + mean))
        most = np.maximum(counts.isf(tail), np.floor(high))
        return BandEdges(low, high, np.minimum(counts.ppf(tail), np.ceil(low)), most)

    def draw(self, key: Array, predicted: Matrix, spread: Array) -> Matrix:
        mean = jnp.maximum(predicted, 0)
        first, second = jax.random.split(key)
        # JAX's sampler works in float32, and is too wide for large means, which are all but normal.
        large = jnp.round(mean + jnp.sqrt(mean) * jax.random.normal(first, mean.shape))
        small = jax.random.poisson(second, jnp.minimum(mean, 1e4)).astype(mean.dtype)
        return jnp.where(mean > 1e4, large, small)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    name: ClassVar[str] = "negative-binomial"
    spread_name: ClassVar[str | None] = "dispersion"

    def remedies(self, has_sigma: bool) -> Remedies:
        return Remedies(advice.WRONG_MODEL_OR_COUNTS)

    def spread_parameter(self, ys: Array | np.ndarray) -> NoiseParameter:
        return NoiseParameter(0.1, lower=0.0, upper=1000.0)

    def _count_costs(self, ys: Array, location: Array, spread: Array) -> Array:
        some = jnp.maximum(ys, 1)
        mean = jnp.exp(location)
        excess = mean - some
        widening = 1 + spread * some
        deviance = excess * _log1p_ratio(spread * excess / widening)
        deviance -= some * (location - jnp.log(some))
        at_best = jnp.log(2 * np.pi * some * widening) / 2 + _stirling_error(1 / some)
        at_best += _stirling_error(spread) - _stirling_error(spread / widening)
        return jnp.where(ys > 0, deviance + at_best, mean * _log1p_ratio(spread * mean))

    def draw(self, key: Array, predicted: Matrix, spread: Array) -> Matrix:
        first, second = jax.random.split(key)
        size = 1 / jnp.maximum(spread, 1e-7)
        return super().draw(second, predicted * jax.random.gamma(first, size) / size, spread)
