"""`LeastSquares`, the default objective: weighted, relative, or with a robust loss.

It implements the whole of `Objective` but for noise parameters, and so serves as the full example.
The noise level needs none: it follows from the residuals at the minimum.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._inference.findings import Finding
from ..._inference.report import number
from ..._inference.residuals import Remedies
from ..._jax.arrays import array_module
from ..._jax.transforms import known_value
from ..data.distribution import Sampler
from ..data.measurements import Data
from ..data.samples import Matrix, Outputs, RandomSamples, Samples
from . import advice
from .interface import BandEdges, CovarianceScale, Optimum, Prediction, read_setting
from .sum_of_squares import SOLVER_NOISE, SumOfSquares, solver_noise

_DEFAULT_SCALE = 1.345
"""In sigmas. With it, Huber's loss is 95% as efficient as squares for normal errors."""


# Each loss is written as rho(z) / z, for the squared residual z. Where a branch isn't taken its
# argument is replaced by 1, or else its NaN would reach the gradient through `where`.
def _huber(z: Array) -> Array:
    far = jnp.where(z > 1, z, 1)
    return (2 * jnp.sqrt(far) - 1) / far


def _soft_l1(z: Array) -> Array:
    return 2 / (jnp.sqrt(1 + z) + 1)


def _cauchy(z: Array) -> Array:
    far = jnp.where(z > 1e-5, z, 1)
    taylor_series = 1 - z / 2 + z * z / 3
    return jnp.where(z > 1e-5, jnp.log1p(far) / far, taylor_series)


_LOSSES = {"huber": _huber, "soft_l1": _soft_l1, "cauchy": _cauchy}


class _NormalErrors(Sampler):
    sd: Float[Array | np.ndarray, "times outputs"]

    def deviation(self, key: Array) -> Array:
        return (jax.random.normal(key, self.sd.shape) * self.sd).ravel()


class _ResidualPool(NamedTuple):
    """Weighted residuals. The first `counts[k]` of column k are real, and the rest padding."""

    values: Float[np.ndarray, "rows outputs"]
    counts: Int[np.ndarray, " outputs"]

    @staticmethod
    def of(residuals: Sequence[np.ndarray], inflation: float) -> "_ResidualPool":
        pool = np.concatenate(residuals)
        counts = np.maximum(np.sum(~np.isnan(pool), axis=0), 1)
        # Sorting moves the missing values to the end of each column.
        centred = np.sort(pool - np.nansum(pool, axis=0) / counts, axis=0)
        return _ResidualPool(inflation * np.nan_to_num(centred), counts)


class _ResampledErrors(Sampler):
    """Draws each value's error from the residuals of its output, and undoes their weighting."""

    scale: Float[Array | np.ndarray, "times outputs"]
    pool: _ResidualPool

    def deviation(self, key: Array) -> Array:
        # `randint` takes three times as long to compile.
        counts = self.pool.counts[None]
        shares = jax.random.uniform(key, self.scale.shape)
        rows = (shares * counts.astype(shares.dtype)).astype(counts.dtype)
        rows = jnp.minimum(rows, counts - 1)  # round-off may reach the count itself
        return (jnp.take_along_axis(self.pool.values, rows, axis=0) * self.scale).ravel()


def _refuse_zeros(data: Data) -> None:
    """Raise for a known measurement that has no relative error."""
    ys = known_value(data._samples().ys)
    if ys is None:
        return
    rows, _ = np.nonzero(ys == 0)
    if rows.size:
        raise ValueError(
            f"Row {rows[0]} of ys holds a 0, whose relative error is infinite. Make it NaN, or "
            "give a sigma such as 0.05 * abs(ys) + floor."
        )


class LeastSquares(SumOfSquares):
    """The sum of squared residuals, each divided by its `sigma` if the data has one.

    Args:
        relative: Divide each residual by the size of its measurement instead.
        loss: `"huber"`, `"soft_l1"` or `"cauchy"`, as in SciPy, to give outliers less weight.
        scale: The weighted residual from which on the loss grows more slowly than the square. It
            is 1.345 by default if the data has a sigma, and must be given if not.
    """

    relative: bool = eqx.field(static=True, default=False)
    loss: str | None = eqx.field(static=True, default=None)
    scale: ArrayLike | None = None

    def __check_init__(self) -> None:
        if self.loss is not None and self.loss not in _LOSSES:
            raise ValueError(f"loss must be None or one of {list(_LOSSES)}, got {self.loss!r}.")
        if self.scale is None:
            return
        if self.loss is None:
            raise ValueError('scale has no effect without a loss such as loss="huber".')
        if known_value(read_setting("scale", self.scale, np.inf)) == 0:
            raise ValueError("scale must be positive, got 0.")

    def _check_data(self, data: Data) -> None:
        super()._check_data(data)
        if self.loss is not None and self.scale is None and data.sigma is None:
            raise ValueError(
                f"The {self.loss} loss needs the size of an ordinary residual: give the data a "
                "sigma, or pass scale."
            )
        if self.relative and data.sigma is not None:
            raise ValueError("The data has a sigma, which relative=True would ignore. Drop one.")
        if self.relative:
            _refuse_zeros(data)

    def _weights(self, samples: Samples) -> Matrix:
        """What each residual is multiplied by; zero for a missing value."""
        xp = array_module(samples)
        present = ~xp.isnan(samples.measured)
        scale = samples.measured if self.relative else samples.sigma
        if scale is None:
            scale = xp.ones_like(samples.measured)
        else:
            scale = abs(xp.where(present, scale, 1))
        return xp.where(present, 1 / scale, 0)

    def _damped(self, r: Array) -> Array:
        """The residuals whose squares are the loss of `r`."""
        if self.loss is None:
            return r
        scale = _DEFAULT_SCALE if self.scale is None else self.scale
        return r * jnp.sqrt(_LOSSES[self.loss]((r / scale) ** 2))

    def _residuals(self, ys: Outputs, samples: Samples) -> list[Array]:
        weighted = self._weights(samples) * samples.residuals(ys)
        return [self._damped(weighted.ravel())]

    def _working_values(self, ys: Matrix, samples: Samples) -> tuple[Matrix, Matrix]:
        (residuals,) = self._residuals(ys, samples)
        weights = jnp.full_like(ys, 2)  # the second derivative of a square
        return residuals.reshape(ys.shape), weights

    def _floors(self, samples: Samples, rtol: ArrayLike) -> Array:
        return jnp.sum((self._weights(samples) * solver_noise(samples, rtol)) ** 2)[None]

    def _statistics(self, ys: Outputs, samples: Samples) -> Array | None:
        """For a robust loss, the sums of psi^2, of psi' and of the Gauss-Newton weight.

        Here psi is the influence function: half the derivative of the loss with respect to the
        weighted residual.
        """
        if self.loss is None:
            return None
        weights = self._weights(samples).ravel()
        r = weights * samples.residuals(ys).ravel()
        ones = jnp.ones_like(weights)

        def influence(r: Array) -> tuple[Array, Array]:
            damped, slope = jax.jvp(self._damped, (r,), (ones,))
            return damped * slope, slope

        psi, psi_slope, slope = jax.jvp(influence, (r,), (ones,), has_aux=True)
        summands = jnp.stack([psi**2, psi_slope, slope**2])
        return jnp.where(weights > 0, summands, 0).sum(axis=1)

    def _noise_is_known(self, optimum: Optimum) -> bool:
        """A robust loss doubts the data's sigma, and takes the level from the residuals."""
        return optimum.has_sigma and self.loss is None

    def _covariance_scale(self, optimum: Optimum) -> CovarianceScale:
        if self._noise_is_known(optimum):
            return CovarianceScale.known(1, optimum)
        xp = array_module(optimum.point)
        freedom = optimum.degrees_of_freedom
        divisor = xp.where(freedom > 0, freedom, np.nan)
        if self.loss is None:
            variance = optimum.cost / divisor
            return CovarianceScale(cost_rise=variance, factor=variance, degrees_of_freedom=freedom)

        # An M-estimator has the covariance E[psi^2] / E[psi']^2 (J'J)^-1. The curvature holds J'J
        # times the mean Gauss-Newton weight, which the factor takes out again.
        psi_squared, psi_slope, weight = xp.moveaxis(optimum.diagnostics.statistics, -1, 0)
        psi_slope = xp.where(psi_slope > 0, psi_slope, np.nan)
        rise = psi_squared / divisor * optimum.diagnostics.measurements / psi_slope
        factor = rise * weight / psi_slope
        return CovarianceScale(cost_rise=rise, factor=factor, degrees_of_freedom=freedom)

    def _stderr_factor_for_exact_data(self, optimum: Optimum) -> float:
        if optimum.has_sigma:
            return 1.0
        # The floor is the squared size of the signal times a known factor; see `solver_noise`.
        signal = np.sqrt(optimum.point.floor) / (SOLVER_NOISE * optimum.accuracy)
        noise = np.sqrt(optimum.cost)
        is_exact = 0 < noise < 1e-4 * signal
        return float(0.01 * signal / noise) if is_exact else 1.0

    def _band(self, optimum: Optimum, samples: Samples, prediction: Prediction) -> BandEdges:
        ys = prediction.ys
        sd = float(self._covariance_scale(optimum).cost_rise) ** 0.5
        noise = sd * (np.abs(ys) if self.relative else np.ones_like(ys))
        if samples.sigma is not None:
            # A new time has no sigma of its own, so it gets its output's root mean square.
            missing = np.isnan(samples.measured)
            count = np.maximum(np.sum(~missing, axis=0), 1)
            variances = np.where(missing, 0, samples.sigma**2)
            noise *= np.sqrt(np.sum(variances, axis=0) / count)
        return BandEdges.symmetric(prediction, prediction.quantile * noise)

    def _bootstrap_samples(
        self, optimum: Optimum, fitted: Sequence[np.ndarray]
    ) -> list[RandomSamples]:
        """Normal errors if their size is known, or else all experiments' residuals, resampled."""
        samples = [data._samples() for data in optimum.datas]
        weights = [np.asarray(self._weights(own)) for own in samples]
        residuals = [
            (np.asarray(own.measured) - ys) * weight
            for own, ys, weight in zip(samples, fitted, weights, strict=True)
        ]

        # Fitting shrinks the residuals: their variance is too small by this factor.
        freedom = max(float(optimum.degrees_of_freedom), 1)
        shrinkage = float(optimum.diagnostics.measurements) / freedom

        def errors(weight: np.ndarray) -> Sampler:
            scale = np.divide(1, weight, out=np.zeros_like(weight), where=weight > 0)
            if self._noise_is_known(optimum):
                return _NormalErrors(scale)
            alike = [r for r in residuals if r.shape[1] == weight.shape[1]]
            pool = _ResidualPool.of(alike, inflation=shrinkage**0.5)
            return _ResampledErrors(scale, pool)

        return [
            RandomSamples(centre=np.where(weight > 0, ys, np.nan), sampler=errors(weight))
            for ys, weight in zip(fitted, weights, strict=True)
        ]

    def _report_lines(self, optimum: Optimum) -> list[str]:
        total = f"{number(optimum.cost)} over {int(optimum.diagnostics.measurements)} values"
        if self.loss is not None:
            return [f"Sum of the {self.loss} loss {total}"]
        freedom = optimum.degrees_of_freedom
        variance = optimum.cost / freedom if freedom > 0 else np.nan
        if optimum.has_sigma:
            return [f"Sum of squares {total}; reduced chi-square {number(variance, 4)}"]
        noise = "residual standard deviation"
        if self.relative:
            noise = f"relative {noise}"
        return [f"Sum of squares {total}; {noise} {number(variance**0.5, 4)}"]

    def _findings(self, optimum: Optimum) -> list[Finding]:
        return advice.on_the_data(optimum)

    def _noise_by_name(self, optimum: Optimum) -> dict[str, Array]:
        if optimum.has_sigma or self.loss is not None:
            return {}
        with np.errstate(invalid="ignore"):
            return {"sd": self._covariance_scale(optimum).factor ** 0.5}

    def _log_likelihood(self, optimum: Optimum) -> Array:
        """That of normal errors, with the most likely noise level if there is no sigma."""
        if self.loss is not None:
            return super()._log_likelihood(optimum)
        xp = array_module(optimum.point)
        count = optimum.diagnostics.measurements
        if optimum.has_sigma:
            misfit = optimum.cost
        else:
            with np.errstate(divide="ignore", invalid="ignore"):
                misfit = count * (xp.log(optimum.cost / count) + 1)
        log_scales = sum(self._log_scales(data, optimum.cost.ndim) for data in optimum.datas)
        return -(misfit + count * math.log(2 * math.pi)) / 2 - log_scales

    def _log_scales(self, data: Data, batch_axes: int) -> Array | float:
        """The sum of the logarithms of what the residuals are divided by."""
        xp = array_module(data)
        total = 0.0
        # There are none for plain squares without a sigma.
        scales = jax.tree.leaves(data.ys if self.relative else data.sigma)
        for ys, scale in zip(jax.tree.leaves(data.ys), scales, strict=False):
            logs = xp.log(xp.where(xp.isnan(ys), 1, abs(scale)))
            total += logs.sum(axis=tuple(range(batch_axes, logs.ndim)))
        return total

    def _implied_parameters(self, optimum: Optimum) -> int:
        return 0 if optimum.has_sigma else 1  # the noise level

    def _standardised(self, samples: Samples, fitted: np.ndarray) -> np.ndarray:
        scale = abs(samples.measured) if self.relative else samples.sigma
        residuals = np.asarray(samples.measured - fitted) / (1 if scale is None else scale)
        if self.loss is None:
            return residuals
        # Outliers are expected here, and would drown any pattern in the rest.
        reach = 2 * (_DEFAULT_SCALE if self.scale is None else float(np.asarray(self.scale)))
        return np.clip(residuals, -reach, reach)

    def _remedies(self, optimum: Optimum, column: int) -> Remedies:
        if self._noise_is_known(optimum):
            return advice.WITH_SIGMA
        remedies = Remedies(advice.CORRELATED, unequal=advice.EACH_ITS_OWN)
        if self.relative:
            return remedies._replace(shrinking=advice.ADDITIVE)
        return remedies._replace(growing=advice.PROPORTIONAL)
