"""The normal, log-normal and Student families: a location plus a scale times a standard error."""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, log_ndtr
from jaxtyping import Array

from ...._inference.residuals import Remedies
from ...._jax.arrays import array_module
from ...data.samples import Matrix
from .. import advice
from ..interface import BandEdges, NoiseParameter, Prediction
from .family import Family, Information, Values, log_location, positive_band


@dataclass(frozen=True)
class LocationScale(Family):
    """`transformed(measurement)` is the location, plus the spread times a symmetric error z.

    The error is standard normal, unless a subclass replaces its density and distribution function.
    """

    spread_name: ClassVar[str | None] = "sd"

    def transformed(self, ys: Array | np.ndarray) -> Array | np.ndarray:
        return ys

    def _log_density(self, z: Array) -> Array:
        return -(z**2 + math.log(2 * math.pi)) / 2

    def _log_cdf(self, z: Array) -> Array:
        return log_ndtr(z)

    def _cdf(self, z: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        return ndtr(z)

    def _log_jacobian(self, ys: Array) -> Array | float:
        """The logarithm of the measurement's derivative with respect to its transformed value."""
        return 0.0

    def spread_parameter(self, ys: Array | np.ndarray) -> NoiseParameter:
        """It starts as wide as the data's bulk, so that outliers don't set it."""
        xp = array_module(ys)
        ys = self.transformed(ys)
        ys = xp.where(xp.isnan(ys).all(), 1, ys)
        low, high = xp.nanquantile(ys, xp.asarray([0.1, 0.9], ys.dtype))

        # Any of these widths may be 0, and the last that is positive wins.
        start = xp.ones((), ys.dtype)
        for width in (xp.nanmax(abs(ys)), xp.nanstd(ys), (high - low) / 4):
            start = xp.where(width > 0, width, start)

        eps = float(np.finfo(ys.dtype).eps)
        return NoiseParameter(start, lower=start * eps**0.5)

    def costs(self, values: Values, location: Matrix, spread: Matrix) -> Matrix:
        z = jnp.asarray(self.transformed(values.ys) - location) / spread
        exact = jnp.log(spread) + self._log_jacobian(values.ys) - self._log_density(z)
        if values.censoring is None:
            return exact
        # For a value that isn't censored the argument is 0, where the derivatives are harmless.
        censored = -self._log_cdf(-values.censoring * z)
        return jnp.where(values.censoring == 0, exact, censored)

    def expected(self, values: Values, location: Matrix, spread: Matrix) -> Information:
        weight = spread**-2
        if values.censoring is not None:
            # A value far beyond its limit says next to nothing. This is within a factor of 1.5 of
            # the second derivative of the normal cost, wherever that matters.
            z = -values.censoring * (self.transformed(values.ys) - location) / spread
            censored_share = jax.nn.sigmoid(0.6 - z - 0.3 * jnp.maximum(z, 0) ** 2)
            weight = weight * jnp.where(values.censoring == 0, 1, censored_share)
        return Information(location=weight, mixed=jnp.zeros_like(weight), spread=2 * weight)

    def probabilities(
        self, ys: np.ndarray, predicted: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        z = np.asarray(self.transformed(ys) - self.transformed(predicted)) / spread
        probability = self._cdf(z)
        return probability, probability


@dataclass(frozen=True)
class Normal(LocationScale):
    name: ClassVar[str] = "normal"

    def remedies(self, has_sigma: bool) -> Remedies:
        if has_sigma:
            return advice.WITH_SIGMA
        return Remedies(advice.CORRELATED, growing=advice.PROPORTIONAL)

    def band(self, prediction: Prediction, spread: np.ndarray, ys: np.ndarray) -> BandEdges:
        return BandEdges.symmetric(prediction, prediction.quantile * spread)

    def with_errors(self, z: Matrix, predicted: Matrix, spread: Array) -> Matrix:
        """The measurements that have these standard normal errors."""
        return predicted + spread * z

    def draw(self, key: Array, predicted: Matrix, spread: Array) -> Matrix:
        return self.with_errors(jax.random.normal(key, predicted.shape), predicted, spread)


@dataclass(frozen=True)
class LogNormal(Normal):
    name: ClassVar[str] = "log-normal"
    support: ClassVar[str] = (
        "positive. If it was too small to measure, give the limit of detection, and mark it with "
        "Data(..., below=mask)"
    )

    def can_produce(self, ys: np.ndarray) -> np.ndarray:
        return ys > 0

    def remedies(self, has_sigma: bool) -> Remedies:
        if has_sigma:
            return advice.WITH_SIGMA
        return Remedies(advice.CORRELATED, shrinking=advice.ADDITIVE)

    def transformed(self, ys: Array | np.ndarray) -> Array | np.ndarray:
        xp = array_module(ys)
        return xp.log(xp.maximum(ys, np.finfo(ys.dtype).tiny))

    def _log_jacobian(self, ys: Array) -> Array:
        return jnp.log(ys)

    def location(self, predicted: Matrix, values: Values) -> Matrix:
        is_below_limit = False if values.censoring is None else values.censoring < 0
        floor = jnp.where(is_below_limit, 1e-12 * values.ys, 0)
        return log_location(predicted, floor)

    def band(self, prediction: Prediction, spread: np.ndarray, ys: np.ndarray) -> BandEdges:
        low, high = positive_band(prediction)
        sample_low, sample_high = positive_band(prediction, spread)
        return BandEdges(low, high, sample_low, sample_high)

    def with_errors(self, z: Matrix, predicted: Matrix, spread: Array) -> Matrix:
        return jnp.maximum(predicted, 0) * jnp.exp(spread * z)


def _student_log_density(freedom: float, z: Array) -> Array:
    constant = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
    constant -= math.log(math.pi * freedom) / 2
    return constant - (freedom + 1) / 2 * jnp.log1p(z**2 / freedom)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _student_log_cdf(freedom: float, z: Array) -> Array:
    """It has a rule of its own, since the slope of `betainc` is infinite at z = 0."""
    half = jnp.full_like(z, 0.5)
    tail = betainc(freedom * half, half, freedom / (freedom + z**2)) / 2
    return jnp.where(z < 0, jnp.log(tail), jnp.log1p(-tail))


@_student_log_cdf.defjvp
def _student_log_cdf_jvp(
    freedom: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (z,) = primals
    (z_dot,) = tangents
    log_cdf = _student_log_cdf(freedom, z)
    slope = jnp.exp(_student_log_density(freedom, z) - log_cdf)
    return log_cdf, slope * z_dot


@dataclass(frozen=True)
class Student(LocationScale):
    freedom: float

    name: ClassVar[str] = "student-t"

    def remedies(self, has_sigma: bool) -> Remedies:
        if has_sigma:
            return advice.WITH_SIGMA._replace(correlation=advice.WRONG_MODEL_OR_THIN)
        return Remedies(advice.WRONG_MODEL_OR_THIN, growing=advice.PROPORTIONAL)

    def _log_density(self, z: Array) -> Array:
        return _student_log_density(self.freedom, z)

    def _log_cdf(self, z: Array) -> Array:
        return _student_log_cdf(self.freedom, z)

    def _cdf(self, z: np.ndarray) -> np.ndarray:
        from scipy.special import stdtr

        return stdtr(self.freedom, z)

    def expected(self, values: Values, location: Matrix, spread: Matrix) -> Information:
        normal = super().expected(values, location, spread)
        nu = self.freedom
        return normal._replace(
            location=normal.location * (nu + 1) / (nu + 3),
            spread=normal.spread * nu / (nu + 3),
        )

    def band(self, prediction: Prediction, spread: np.ndarray, ys: np.ndarray) -> BandEdges:
        from scipy.special import ndtr, stdtrit

        reach = stdtrit(self.freedom, ndtr(prediction.quantile))
        return BandEdges.symmetric(prediction, reach * spread)

    def draw(self, key: Array, predicted: Matrix, spread: Array) -> Matrix:
        return predicted + spread * jax.random.t(key, self.freedom, predicted.shape)
