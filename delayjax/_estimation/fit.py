"""`fit`: from a model, data and bounds to estimates."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from jaxtyping import Array

from .._arrays import array_module, float_dtype, take_members
from .._model import Model
from .._optimize.budget import Blend, Blended, by_weight, two_costs
from .._optimize.descent import Box, Descent
from .._optimize.front import trace_front
from .._optimize.multistart import Effort, best_of, read_effort, search
from .campaign import read_campaign
from .criterion import Givens, ModelCriterion
from .data import Data
from .estimate import Search
from .objectives import ErrorMoments, LeastSquares, MeanVariance, MinVariance, Objective
from .result import Fit
from .running import run

_Found = tuple[Descent, Descent, Blend | None]


def _within_budget(
    effort: Effort, parts: Any, givens: Givens, box: Box, x: Array, beta: Any
) -> Any:
    front = trace_front(Blended(parts), givens, box, x, effort, beta[None], budgeted=True)
    best, blend = take_members((front.best, front.blends), 0)
    xp, variance = array_module(best), two_costs(best.point)[1]
    cost = xp.where(xp.isfinite(best.point.cost), variance, np.inf)[()]
    return front.ends[0], best._replace(point=best.point._replace(cost=cost)), blend


def _minimise(
    effort: Effort, criterion: ModelCriterion, givens: Givens, box: Box, x: Array, objective: Any
) -> _Found:
    """The descents of the search, the best, and how mean and variance were blended."""
    as_array = partial(array_module(objective).asarray, dtype=float_dtype())
    if isinstance(objective, MinVariance):
        return _within_budget(effort, criterion, givens, box, x, as_array(objective.beta))
    if isinstance(objective, MeanVariance):
        blend = by_weight(as_array(objective.gamma))
        states = search(Blended(criterion), givens, box, x, effort, (blend,))
        return states, best_of(states, box), blend
    states = search(criterion, givens, box, x, effort)
    best = best_of(states, box)
    if criterion.gradient == "adjoint" and isinstance(objective, LeastSquares):
        # Standard errors need the Jacobian once, which a descent of no iterations supplies.
        with_jacobian = dataclasses.replace(criterion, gradient="autodiff")
        final = best_of(search(with_jacobian, givens, box, best.x, Effort(1, 0)), box)
        best = best._replace(point=final.point)
    return states, best, None


def fit(
    model: Model | Sequence[Model],
    data: Data | Sequence[Data],
    free: Mapping[str, Any],
    *,
    objective: Objective = LeastSquares(),  # noqa: B008
    per_experiment: Sequence[str] = (),
    starts: int | Literal["auto"] = "auto",
    gradient: Literal["autodiff", "forward", "adjoint"] = "autodiff",
    max_iterations: int = 200,
    seed: int = 0,
    rtol: float | None = None,
    atol: float | None = None,
    steps: int | None = None,
    max_steps: int | None = None,
    method: str = "auto",
    throw: bool = True,
) -> Fit:
    """Estimate some of a model's parameters from measurements. `jit` and `vmap` apply.

    Args:
        model: The model, whose fields hold the starting values and the fixed ones. For several
            experiments, one for all or a list of one each; the first starts the shared values.
        data: The measurements, or a list with those of each experiment.
        free: Maps the name of each field to fit (`"pump.rate"` for a nested one, `"rates[2]"` for
            one element) to `(low, high)`. Either bound, or the pair, may be None.
        objective: What to minimise.
        per_experiment: The keys of `free` that get a value for each experiment.
        starts: 1 for a local fit from the model's values. More, or `"auto"` for 32, also searches
            between the bounds.
        gradient: Where derivatives come from: autodiff, or one of the hand-written systems. The
            adjoint yields no Jacobian, so it takes the quasi-Newton method.
        max_iterations: The most trial points from one start.
        seed: Chooses the points of the search.
        throw: Whether to raise if no start can be solved. A fit that merely doesn't converge
            never raises: see `Fit.converged`. The other keywords are those of `solve`.

    Raises:
        ValueError: If the model, the data or `free` is invalid.
        SolveError: If the model can't be solved at any start.
    """
    if not isinstance(objective, Objective):
        raise TypeError(f"objective must be an instance such as LeastSquares(), got {objective!r}.")
    costs = ErrorMoments() if isinstance(objective, MeanVariance | MinVariance) else objective
    options = rtol, atol, steps, max_steps, method
    campaign, box, x = read_campaign(model, data, free, per_experiment, costs, gradient, options)
    work = partial(_minimise, read_effort(starts, max_iterations, seed, box))
    campaign, states, best, blend = run(work, campaign, box, x, objective, throw=throw)
    # Under a budget, the search's valleys are those of the mean and so no rivals.
    stops = states.stop * (not isinstance(objective, MinVariance))
    record = Search(best, x, box, states.x, states.point.cost, stops)
    return Fit(record, campaign.criterion.unknowns, campaign, objective, blend)
