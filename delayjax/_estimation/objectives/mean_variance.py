"""`MeanVariance`: a weighted sum of the two costs of `ErrorMoments`."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

from ..._inference.report import number
from ..._jax.arrays import array_module, float_dtype
from ..._optimize.budget import Blend, by_weight
from .error_moments import ErrorMoments, differentiable_blend
from .interface import Optimum, read_setting
from .search import Minimum, SearchSettings, minimise

if TYPE_CHECKING:
    from ..problem import FitProblem


class MeanVariance(ErrorMoments):
    """gamma times the mean of the squared error, plus 1 - gamma times its variance.

    The data must have a distribution. With gamma = 1 this is least squares on its mean.
    """

    gamma: ArrayLike

    def __init__(self, gamma: ArrayLike) -> None:
        self.gamma = read_setting("gamma", gamma, 1)

    def _blend(self) -> Blend:
        return by_weight(array_module(self).asarray(self.gamma, float_dtype()))

    def _minimise(self, problem: "FitProblem", settings: SearchSettings) -> Minimum:
        return minimise(problem, settings, self._blend())

    def _differentiable(self, problem: "FitProblem", minimum: Minimum) -> Minimum:
        return minimum._replace(best=differentiable_blend(problem, minimum, self._blend()))

    def _report_lines(self, optimum: Optimum) -> list[str]:
        cost = number(optimum.cost)
        gamma = number(np.asarray(self.gamma))
        return [f"Cost {cost} at gamma = {gamma}; refit() gives the spread"]
