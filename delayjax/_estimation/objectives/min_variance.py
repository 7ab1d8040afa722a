"""`MinVariance`: the second cost of `ErrorMoments`, under a budget on the first.

The fit is one point of the front that `sweep` traces.
"""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..._inference.report import number
from ..._jax.arrays import array_module, float_dtype, take_members, with_value
from ..._optimize.budget import Blended, by_weight, two_costs
from ..._optimize.descent import Descent
from ..._optimize.front import trace_front
from ..._optimize.multistart import BoundedProblem, best_of
from .error_moments import ErrorMoments, differentiable_blend
from .interface import Optimum, read_setting
from .search import Minimum, SearchSettings

if TYPE_CHECKING:
    from ..problem import FitProblem


class MinVariance(ErrorMoments):
    """The least variance of the squared error whose mean is at most 1 + beta times its least.

    The data must have a distribution.
    """

    beta: ArrayLike

    def __init__(self, beta: ArrayLike) -> None:
        self.beta = read_setting("beta", beta, np.inf)

    def _minimise(self, problem: "FitProblem", settings: SearchSettings) -> Minimum:
        if settings.optimizer is not None:
            raise ValueError("An optax optimizer can't keep to a budget. Use MeanVariance with it.")
        betas = array_module(self).asarray(self.beta, float_dtype())[None]
        blended = BoundedProblem(Blended(problem.cost_function), problem.args, problem.box)
        front = trace_front(blended, problem.start, settings.effort, betas, budgeted=True)
        best, blend = take_members((front.best, front.blends), 0)
        return Minimum(front.first_search, _with_variance_as_cost(best), constraint=blend)

    def _differentiable(self, problem: "FitProblem", minimum: Minimum) -> Minimum:
        blend = minimum.constraint
        dtype = minimum.best.x.dtype
        assert blend is not None
        # The budget is a multiple of the least mean, and so moves with that minimum.
        of_mean = minimum._replace(best=best_of(minimum.starts, problem.box))
        least = differentiable_blend(problem, of_mean, by_weight(jnp.ones((), dtype))).point.cost
        blend = blend._replace(budget=with_value(blend.budget, least * (1 + self.beta)))
        # Where the budget binds, a very stiff penalty stands in for the constraint.
        stiffness = (
            jnp.where(blend.multiplier > 0, blend.stiffness, 0) * np.finfo(dtype).eps ** -0.25
        )
        best = differentiable_blend(problem, minimum, blend._replace(stiffness=stiffness))
        return minimum._replace(best=_with_variance_as_cost(best), constraint=blend)

    def _report_lines(self, optimum: Optimum) -> list[str]:
        blend = optimum.constraint
        assert blend is not None
        verb = "binds" if blend.binds else "doesn't bind"
        beta = number(np.asarray(self.beta))
        budget = number(blend.budget)
        return [f"At beta = {beta}, the budget of {budget} {verb}"]


def _with_variance_as_cost(best: Descent) -> Descent:
    """The descent minimised an augmented Lagrangian, which means nothing to the user."""
    xp = array_module(best)
    variance = two_costs(best.point).second
    cost = xp.where(xp.isfinite(best.point.cost), variance, np.inf)[()]
    return best._replace(point=best.point._replace(cost=cost))
