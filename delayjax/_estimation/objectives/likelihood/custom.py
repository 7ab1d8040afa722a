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
_DRAWN_QUANTILES = 512


class _TabulatedCdf(NamedTuple):
    """The distribution function of each value: `chances` at the `points`."""

    points: Float[np.ndarray, "times outputs points"]
    chances: Float[np.ndarray, "times outputs points"]
    is_discrete: bool
    """If so, a count k stands for the interval from k to k + 1."""

    def chance(self, ys: np.ndarray) -> np.ndarray:
        return _interpolate(ys[..., None], self.points, self.chances)[..., 0]

    def quantiles(self, chances: np.ndarray) -> Float[np.ndarray, "times outputs chances"]:
        found = _interpolate(chances, self.chances, self.points)
        return np.floor(found) if self.is_discrete else found


_interpolate = np.vectorize(np.interp, signature="(m),(n),(n)->(m)")


@dataclass(frozen=True)
class Custom(Family):
    function: LogDensity

    name: ClassVar[str] = "the given density"

    def remedies(self, has_sigma: bool) -> Remedies:
        return Remedies(advice.WRONG_MODEL_OR_THIN, misfit=advice.WIDER_DENSITY)

    def _log_densities(self, ys: ArrayLike, predicted: ArrayLike) -> Array:
        def one(y: Array, output: Array) -> Array:
            density = jnp.asarray(self.function(y, output), float)
            if density.size != 1:
                raise ValueError(
                    "A family's function takes one measured and one predicted value, and must "
                    f"return one log density, but it returned the shape {density.shape}. For "
                    "outputs that differ, make the output a dict and give a dict of functions."
                )
            return density.reshape(())

        ys, predicted = jnp.broadcast_arrays(ys, predicted)
        return jax.vmap(one)(ys.ravel(), predicted.ravel()).reshape(ys.shape)

    def costs(self, values: Values, location: Matrix, spread: Matrix) -> Matrix:
        return -self._log_densities(values.ys, location)

    def expected(self, values: Values, location: Matrix, spread: Matrix) -> Information:
        """The second derivative where it is positive, and elsewhere the squared slope."""
        slopes = jax.grad(lambda location: self.costs(values, location, spread).sum())
        slope, bend = jax.jvp(slopes, (location,), (jnp.ones_like(location),))
        zero = jnp.zeros_like(location)
        return Information(jnp.where(bend > 0, bend, slope**2), zero, zero)

    def observed(self, exact: Information, expected: Information) -> Information:
        # A density such as Laplace's has no second derivative to speak of.
        straight = jnp.all(exact.location == 0, axis=0, keepdims=True)
        return exact._replace(location=jnp.where(straight, expected.location, exact.location))

    def _table(self, ys: np.ndarray, predicted: np.ndarray) -> _TabulatedCdf | None:
        """None if the function is no density, even up to a factor."""
        present = ys[~np.isnan(ys)]
        discrete = bool(((present >= 0) & (present == np.round(present))).all())
        size = np.nanmax(abs(ys), axis=0, initial=0) + abs(predicted).max(axis=0)
        points = predicted[..., None] + np.where(size > 0, size, 1)[:, None] * _OFFSETS
        points = np.maximum(np.round(points), 0) if discrete else points
        middles = (points[..., 1:] + points[..., :-1] - discrete) / 2
        middles = np.round(middles) if discrete else middles
        logs = np.asarray(self._log_densities(middles, predicted[..., None]), float)
        logs = np.where(np.isfinite(logs), logs, -1e300)
        masses = np.exp(logs - logs.max(axis=-1, keepdims=True)) * np.diff(points)
        chances = np.cumsum(np.insert(masses, 0, 0, axis=-1), axis=-1)
        chances /= np.maximum(chances[..., -1:], 1e-300)
        has_tails = (chances[..., 30] < 0.01) & (chances[..., -30] > 0.99)
        return _TabulatedCdf(points, chances, discrete) if has_tails.all() else None

    def probabilities(
        self, ys: np.ndarray, predicted: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if (table := self._table(ys, predicted)) is None:
            return np.full(ys.shape, np.nan), np.full(ys.shape, np.nan)
        return table.chance(ys), table.chance(ys + table.is_discrete)

    def band(self, prediction: Prediction, spread: np.ndarray, ys: np.ndarray) -> BandEdges:
        from scipy.special import ndtr

        centre, stderr, quantile = prediction
        edges = BandEdges.symmetric(prediction, np.nan)
        table = self._table(ys, centre)
        if table is None:
            return edges
        ends = table.quantiles(ndtr(np.array([-quantile, quantile])))
        low, high = (np.hypot(ends[..., k] - centre, quantile * stderr) for k in (0, 1))
        if not (table.is_discrete or (table.chance(0 * centre) < 1e-9)[centre > 0].all()):
            return edges._replace(sample_low=centre - low, sample_high=centre + high)
        least, most = positive_band(prediction)
        return BandEdges(least, most, np.maximum(centre - low, 0), centre + high)

    def for_drawing(self, ys: np.ndarray, predicted: np.ndarray, spread: np.ndarray) -> np.ndarray:
        if (table := self._table(ys, predicted)) is None:
            raise ValueError(
                "Data can't be simulated from the family's function, since its exponential has no "
                "finite integral over the measurement. Put back the terms that depend on the "
                "measurement alone, or use profile()."
            )
        chances = (np.arange(_DRAWN_QUANTILES) + 0.5) / _DRAWN_QUANTILES
        return table.quantiles(chances).astype(predicted.dtype)

    def draw(self, key: Array, predicted: Matrix, spread: Array) -> Matrix:
        picks = jax.random.randint(key, (*predicted.shape, 1), 0, _DRAWN_QUANTILES)
        return jnp.take_along_axis(spread, picks, axis=-1)[..., 0]
