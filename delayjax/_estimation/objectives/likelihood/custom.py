"""The family of a user's own log density.

A density is all that the user gives. Bands, simulated data and the checks of the residuals need its
quantiles, so it is integrated numerically around each prediction.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...._inference.residuals import Remedies
from ...data.samples import Matrix
from .. import advice
from ..interface import BandEdges, Prediction
from .family import Family, Information, Values, positive_band

LogDensity = Callable[[Array, Array], ArrayLike]

_OFFSETS = 1e-6 * np.sinh(np.linspace(-22, 22, 1201))
"""From a millionth to a thousand times the data's size, since the density's width is unknown."""
_TAIL_POINTS = 30
"""A function counts as a density if under 1% of its mass lies in this many points at each end."""
_DRAWN_QUANTILES = 512
"""A simulated measurement is one of this many quantiles, all equally likely."""


class _TabulatedCdf(NamedTuple):
    """The distribution function of each value: `probabilities` at the `points`."""

    points: Float[np.ndarray, "times outputs points"]
    probabilities: Float[np.ndarray, "times outputs points"]
    is_discrete: bool
    """If so, a count k stands for the interval from k to k + 1."""

    def at(self, ys: np.ndarray) -> np.ndarray:
        return _interpolate(ys[..., None], self.points, self.probabilities)[..., 0]

    def quantiles(self, levels: np.ndarray) -> Float[np.ndarray, "times outputs levels"]:
        quantiles = _interpolate(levels, self.probabilities, self.points)
        return np.floor(quantiles) if self.is_discrete else quantiles


_interpolate = np.vectorize(np.interp, signature="(m),(n),(n)->(m)")


@dataclass(frozen=True)
class Custom(Family):
    """Its location is the output itself, and it has no spread."""

    function: LogDensity

    name: ClassVar[str] = "the given density"

    def remedies(self, has_sigma: bool) -> Remedies:
        return Remedies(advice.WRONG_MODEL_OR_THIN, misfit=advice.WIDER_DENSITY)

    def _log_densities(self, ys: ArrayLike, predicted: ArrayLike) -> Array:
        def log_density(y: Array, output: Array) -> Array:
            density = jnp.asarray(self.function(y, output), float)
            if density.size != 1:
                raise ValueError(
                    "A family's function takes one measured and one predicted value, and must "
                    f"return one log density, but it returned the shape {density.shape}. For "
                    "outputs that differ, make the output a dict and give a dict of functions."
                )
            return density.reshape(())

        ys, predicted = jnp.broadcast_arrays(ys, predicted)
        return jax.vmap(log_density)(ys.ravel(), predicted.ravel()).reshape(ys.shape)

    def costs(self, values: Values, location: Matrix, spread: Matrix) -> Matrix:
        return -self._log_densities(values.ys, location)

    def expected(self, values: Values, location: Matrix, spread: Matrix) -> Information:
        """The second derivative where it is positive, and elsewhere the squared slope."""
        gradient = jax.grad(lambda location: self.costs(values, location, spread).sum())
        # Each cost reads only its own location, so one tangent gives all second derivatives.
        slope, curvature = jax.jvp(gradient, (location,), (jnp.ones_like(location),))
        weight = jnp.where(curvature > 0, curvature, slope**2)
        zero = jnp.zeros_like(location)
        return Information(location=weight, mixed=zero, spread=zero)

    def observed(self, exact: Information, expected: Information) -> Information:
        # A density such as Laplace's has no second derivative to speak of.
        is_flat = jnp.all(exact.location == 0, axis=0, keepdims=True)
        return exact._replace(location=jnp.where(is_flat, expected.location, exact.location))

    def _tabulate(self, ys: np.ndarray, predicted: np.ndarray) -> _TabulatedCdf | None:
        """By the midpoint rule. None if the function is no density, even up to a factor."""
        present = ys[~np.isnan(ys)]
        is_discrete = bool(((present >= 0) & (present == np.round(present))).all())

        size = np.nanmax(abs(ys), axis=0, initial=0) + abs(predicted).max(axis=0)
        size = np.where(size > 0, size, 1)
        points = predicted[..., None] + size[:, None] * _OFFSETS
        if is_discrete:
            points = np.maximum(np.round(points), 0)
            # The interval from a to b holds the counts from a to b - 1.
            midpoints = np.round((points[..., 1:] + points[..., :-1] - 1) / 2)
        else:
            midpoints = (points[..., 1:] + points[..., :-1]) / 2

        logs = np.asarray(self._log_densities(midpoints, predicted[..., None]), float)
        logs = np.where(np.isfinite(logs), logs, -1e300)
        masses = np.exp(logs - logs.max(axis=-1, keepdims=True)) * np.diff(points)
        cdf = np.cumsum(np.insert(masses, 0, 0, axis=-1), axis=-1)
        cdf /= np.maximum(cdf[..., -1:], 1e-300)

        tails_vanish = (cdf[..., _TAIL_POINTS] < 0.01) & (cdf[..., -_TAIL_POINTS] > 0.99)
        if not tails_vanish.all():
            return None
        return _TabulatedCdf(points, cdf, is_discrete)

    def probabilities(
        self, ys: np.ndarray, predicted: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        cdf = self._tabulate(ys, predicted)
        if cdf is None:
            return np.full(ys.shape, np.nan), np.full(ys.shape, np.nan)
        interval_ends = ys + 1 if cdf.is_discrete else ys
        return cdf.at(ys), cdf.at(interval_ends)

    def band(self, prediction: Prediction, spread: np.ndarray, ys: np.ndarray) -> BandEdges:
        from scipy.special import ndtr

        centre, stderr, quantile = prediction
        edges = BandEdges.symmetric(prediction, np.nan)
        cdf = self._tabulate(ys, centre)
        if cdf is None:
            return edges

        ends = cdf.quantiles(ndtr(np.array([-quantile, quantile])))
        reach_down = np.hypot(ends[..., 0] - centre, quantile * stderr)
        reach_up = np.hypot(ends[..., 1] - centre, quantile * stderr)
        sample_low = centre - reach_down
        sample_high = centre + reach_up

        is_never_negative = cdf.is_discrete or (cdf.at(0 * centre) < 1e-9)[centre > 0].all()
        if not is_never_negative:
            return edges._replace(sample_low=sample_low, sample_high=sample_high)
        low, high = positive_band(prediction)
        return BandEdges(low, high, np.maximum(sample_low, 0), sample_high)

    def for_drawing(self, ys: np.ndarray, predicted: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The quantiles of each value."""
        cdf = self._tabulate(ys, predicted)
        if cdf is None:
            raise ValueError(
                "Data can't be simulated from the family's function, since its exponential has no "
                "finite integral over the measurement. Put back the terms that depend on the "
                "measurement alone, or use profile()."
            )
        levels = (np.arange(_DRAWN_QUANTILES) + 0.5) / _DRAWN_QUANTILES
        return cdf.quantiles(levels).astype(predicted.dtype)

    def draw(self, key: Array, predicted: Matrix, spread: Array) -> Matrix:
        """Here `spread` holds the quantiles from `for_drawing`."""
        picks = jax.random.randint(key, (*predicted.shape, 1), 0, _DRAWN_QUANTILES)
        return jnp.take_along_axis(spread, picks, axis=-1)[..., 0]
