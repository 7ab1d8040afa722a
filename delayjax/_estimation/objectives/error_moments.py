"""The mean and the variance of the squared error over the data's distribution, as two costs.

`MeanVariance`, `MinVariance` and `sweep` differ only in how they trade one for the other, so all
three evaluate a plain `ErrorMoments` and share its compiled code. `data/distribution.py` derives
the two sums of squares.
"""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..data.measurements import Data
from ..data.samples import Outputs, Samples
from .interface import Objective
from .least_squares import LeastSquares
from .sum_of_squares import SOLVER_NOISE, SumOfSquares, solver_noise


class ErrorMoments(SumOfSquares):
    """The two costs. A subclass says how to combine them, in its `_trade_off`."""

    _n_costs: ClassVar[int] = 2

    def _check_data(self, data: Data) -> None:
        if data._distribution is None:
            raise ValueError(
                "The mean and variance of the error need data with a distribution: make it with "
                "Data.from_replicates, Data.from_noise or Data.from_moments."
            )
        super()._check_data(data)

    def _residuals(self, ys: Outputs, samples: Samples) -> list[Array]:
        of_mean = samples.residuals(ys).ravel()
        of_variance = samples.moments.spread_residuals(of_mean)
        return [of_mean, of_variance]

    def _constants(self, samples: Samples) -> Array:
        return jnp.stack([samples.moments.trace, samples.moments.rest])

    def _floors(self, samples: Samples, rtol: ArrayLike) -> Array:
        noise = solver_noise(samples, rtol)
        moments = samples.moments
        of_mean = jnp.sum(noise**2)
        # At the least variance 2 L'r nearly cancels the target, and keeps an error relative to it.
        cancelled = (SOLVER_NOISE * rtol) ** 2 * moments.target @ moments.target
        of_variance = 4 * of_mean * moments.trace / noise.size + cancelled
        return jnp.stack([of_mean, of_variance])

    def _for_evaluation(self) -> Objective:
        return ErrorMoments()

    def _for_refits(self) -> Objective:
        return LeastSquares()  # a single simulated data set has no distribution
