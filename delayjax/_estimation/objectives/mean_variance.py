"""`MeanVariance`: a weighted sum of the two costs of `ErrorMoments`."""

import numpy as np
from jaxtyping import ArrayLike

from ..._inference.report import number
from ..._jax.arrays import array_module, float_dtype
from .error_moments import ErrorMoments
from .interface import Optimum, TradeOff, read_setting


class MeanVariance(ErrorMoments):
    """gamma times the mean of the squared error, plus 1 - gamma times its variance.

    The data must have a distribution. With gamma = 1 this is least squares on its mean.
    """

    gamma: ArrayLike

    def __init__(self, gamma: ArrayLike) -> None:
        self.gamma = read_setting("gamma", gamma, 1)

    def _trade_off(self) -> TradeOff:
        return TradeOff(array_module(self).asarray(self.gamma, float_dtype()), is_budget=False)

    def _report_lines(self, optimum: Optimum) -> list[str]:
        cost = number(optimum.cost)
        gamma = number(np.asarray(self.gamma))
        return [f"Cost {cost} at gamma = {gamma}; refit() gives the spread"]
