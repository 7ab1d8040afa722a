"""`MinVariance`: the second cost of `ErrorMoments`, under a budget on the first.

The fit is one point of the front that `sweep` traces.
"""

import numpy as np
from jaxtyping import ArrayLike

from ..._inference.report import number
from ..._jax.arrays import array_module, float_dtype
from .error_moments import ErrorMoments
from .interface import Optimum, TradeOff, read_setting


class MinVariance(ErrorMoments):
    """The least variance of the squared error whose mean is at most 1 + beta times its least.

    The data must have a distribution.
    """

    beta: ArrayLike

    def __init__(self, beta: ArrayLike) -> None:
        self.beta = read_setting("beta", beta, np.inf)

    def _trade_off(self) -> TradeOff:
        return TradeOff(array_module(self).asarray(self.beta, float_dtype()), is_budget=True)

    def _report_lines(self, optimum: Optimum) -> list[str]:
        blend = optimum.constraint
        assert blend is not None
        verb = "binds" if blend.binds else "doesn't bind"
        beta = number(np.asarray(self.beta))
        budget = number(blend.budget)
        return [f"At beta = {beta}, the budget of {budget} {verb}"]
