"""Minimising two costs: along their whole front, or the second under a budget on the first."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._jax.arrays import array_module, take_members, with_value
from ..._optimize.budget import Blend, BlendOnBudget, by_weight, two_costs
from ..._optimize.criterion import BoundedProblem, Criterion
from ..._optimize.descent import Descent
from ..._optimize.front import Front, trace_front
from ..._optimize.implicit import with_derivatives
from ..._optimize.multistart import Effort, best_of
from ..problem import FitProblem
from ..search import CriterionMinimiser, search_all_parameters
from .interface import Minimum


def find_front(
    problem: FitProblem,
    criterion: Criterion,
    effort: Effort,
    values: Float[Array, " values"],
    budgeted: bool,
) -> Front:
    """`trace_front`, whose two ends are found by the global search of every fit."""

    def search(blended: BoundedProblem, start: Array, effort: Effort) -> Descent:
        minimiser = CriterionMinimiser(blended.criterion, blended.terms)
        return search_all_parameters(minimiser, problem.parameters, blended.box, start, effort)

    bounded = BoundedProblem(criterion, problem.box)
    return trace_front(bounded, search, problem.start, effort, values, budgeted)


def minimise_on_budget(
    problem: FitProblem, criterion: Criterion, effort: Effort, beta: Float[Array, ""]
) -> Minimum:
    """The least second cost at which the first is at most 1 + `beta` times its least."""
    front = find_front(problem, criterion, effort, beta[None], budgeted=True)
    best, blend = take_members((front.best, front.blends), 0)
    return Minimum(front.first_search, _with_second_cost(best), constraint=blend)


def differentiable_on_budget(bounded: BoundedProblem, minimum: Minimum, beta: ArrayLike) -> Minimum:
    """The result of `minimise_on_budget`, with its derivatives."""
    blend = minimum.constraint
    assert blend is not None
    dtype = minimum.best.x.dtype

    def differentiable(best: Descent, blend: Blend) -> Descent:
        return with_derivatives(bounded._replace(terms=(BlendOnBudget(blend),)), best)

    # The budget is a multiple of the least first cost, and so moves with that minimum.
    of_first = differentiable(best_of(minimum.starts, bounded.box), by_weight(jnp.ones((), dtype)))
    blend = blend._replace(budget=with_value(blend.budget, of_first.point.cost * (1 + beta)))

    # Where the budget binds, a very stiff penalty stands in for the constraint.
    very_stiff = blend.stiffness * np.finfo(dtype).eps ** -0.25
    stiffened = blend._replace(stiffness=jnp.where(blend.multiplier > 0, very_stiff, 0))
    best = differentiable(minimum.best, stiffened)
    return minimum._replace(best=_with_second_cost(best), constraint=blend)


def _with_second_cost(best: Descent) -> Descent:
    """The descent minimised an augmented Lagrangian, which means nothing to the user."""
    xp = array_module(best)
    cost = xp.where(xp.isfinite(best.point.cost), two_costs(best.point).second, np.inf)
    return best._replace(point=best.point._replace(cost=cost[()]))
