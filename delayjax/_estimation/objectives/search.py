"""The usual way to minimise an objective, and to let derivatives pass through the minimum.

These functions join a `FitProblem` to `_optimize`. They are the defaults of `Objective._minimise`
and `Objective._differentiable`, and parts for objectives that override those.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._jax.arrays import array_module, select_members, take_members
from ..._optimize.budget import Blend, Blended
from ..._optimize.descent import Descent, Stop, with_dense_curvature
from ..._optimize.implicit import with_derivatives
from ..._optimize.multistart import (
    Criterion,
    Effort,
    best_of,
    descend_from,
    distinct_minima,
    holding,
    search,
)
from ..._optimize.training import Trainer, train
from .evaluation import CostFunction
from .search_by_experiment import SearchByExperiment

if TYPE_CHECKING:
    import optax

    from ..problem import FitProblem, FreeParameters

_MOST_WITH_ERRORS = 100
"""With more parameters than this, an optax fit is spared the Jacobian, and has no errors."""
_MOST_DENSE = 40
"""Up to this many parameters a plain matrix is as quick as an arrow, and allows BFGS updates."""
_RELEASED = 8
"""At how many distinct minima the noise parameters are fitted."""


class SearchSettings(NamedTuple):
    """The user's choice of how to search."""

    effort: Effort
    optimizer: "optax.GradientTransformation | None" = None


class Minimum(NamedTuple):
    """What minimising an objective found."""

    starts: Descent
    """The descent from each start. The first began at the model's own values."""
    best: Descent
    history: Float[Array, " iterations+1"] | None = None
    """With an optax optimiser, the cost at the start and after each update."""
    constraint: Blend | None = None
    """The budget that the minimum keeps to, if any. `starts` then minimised what it limits."""


@dataclass(frozen=True)
class _ByName:
    """`by_name` as an object that compares by value, so that a second fit compiles nothing."""

    parameters: "FreeParameters"

    def __call__(self, x: Array | np.ndarray) -> PyTree[Array]:
        names = self.parameters.noise_names
        return self.parameters.by_name(x) | {
            name: x[k - len(names)] for k, name in enumerate(names)
        }


def with_blocks(problem: "FitProblem") -> "FitProblem":
    """The problem with an `Arrow` for its curvature, if that saves work."""
    costs = problem.cost_function
    parameters = problem.parameters
    has_curvature = problem.args.objective._has_curvature and costs.gradient != "adjoint"
    if not has_curvature or parameters.is_shared.all() or problem.start.size <= _MOST_DENSE:
        return problem
    return replace(problem, cost_function=replace(costs, blocks=parameters.blocks))


def _search(problem: "FitProblem", effort: Effort, blend: Blend | None) -> Descent:
    def criterion(costs: CostFunction) -> Criterion:
        return costs if blend is None else Blended(costs)

    extra = () if blend is None else (blend,)
    costs = problem.cost_function
    if effort.starts > 1 and not problem.parameters.is_shared.all():
        return SearchByExperiment(problem, criterion, extra, effort).run()
    return search(criterion(costs), problem.args, problem.box, problem.start, effort, extra)


def _search_with_noise(problem: "FitProblem", effort: Effort) -> Descent:
    """Search with the noise parameters held at their start, and release them at the best minima.

    Far from the data they would grow to explain the misfit, and flatten the way to the minimum.
    """
    box = holding(problem.box, problem.start, problem.parameters.is_noise)
    held = _search(replace(problem, box=box), effort, None)
    minima = distinct_minima(held, box, min(_RELEASED, effort.starts))
    xp = array_module(held)
    starts = np.arange(effort.starts)[:, None]
    chosen = ((starts == minima.descent[None]) & minima.found[None]).any(axis=1)
    limits = xp.where(chosen, effort.max_iterations, -1)
    ends = descend_from(problem.cost_function, problem.args, problem.box, held.x, limits)
    ends = ends._replace(iterations=ends.iterations + held.iterations)
    # The others haven't reached a minimum of the whole problem.
    others = held._replace(stop=held.stop * (held.stop == Stop.BAD_START).astype("int32"))
    return select_members(chosen, ends, others)


def _train(problem: "FitProblem", settings: SearchSettings, blend: Blend | None) -> Minimum:
    effort, optimizer = settings
    costs = replace(problem.cost_function, first_order=True)
    assert optimizer is not None
    criterion, extra = (costs, ()) if blend is None else (Blended(costs), (blend,))
    trainer = Trainer(criterion, optimizer, _ByName(problem.parameters))
    args = problem.args
    best, history = train(trainer, args, problem.box, problem.start, effort.max_iterations, extra)
    return Minimum(take_members(best, None), best, history)


def minimise(
    problem: "FitProblem", settings: SearchSettings, blend: Blend | None = None
) -> Minimum:
    """Search from many starts, or train with optax. Two costs need a `blend` to become one."""
    if settings.optimizer is not None:
        return _train(problem, settings, blend)
    if blend is not None:
        starts = _search(problem, settings.effort, blend)
    elif problem.parameters.noise_names:
        starts = _search_with_noise(with_blocks(problem), settings.effort)
    else:
        starts = _search(with_blocks(problem), settings.effort, None)
    return Minimum(starts, with_dense_curvature(best_of(starts, problem.box)))


def evaluate(problem: "FitProblem", x: Float[Array | np.ndarray, " p"]) -> Descent:
    """The cost with its curvature at `x`, by the code that a plain fit compiles."""
    costs = replace(problem.cost_function, gradient="autodiff")
    costs = with_blocks(replace(problem, cost_function=costs)).cost_function
    found = descend_from(costs, problem.args, problem.box, x[None], np.zeros(1, "int32"))
    return with_dense_curvature(take_members(found, 0))


def with_curvature(
    problem: "FitProblem", settings: SearchSettings, minimum: Minimum, again: bool = False
) -> Minimum:
    """Add the curvature that standard errors need: if the search went without it, or `again`."""
    if settings.optimizer is None:
        wanted = again or problem.cost_function.gradient == "adjoint"
    else:
        wanted = problem.start.size <= _MOST_WITH_ERRORS
    if not wanted:
        return minimum
    point = evaluate(problem, minimum.best.x).point
    return minimum._replace(best=minimum.best._replace(point=point))


def differentiable_costs(problem: "FitProblem", minimum: Minimum) -> CostFunction:
    """The cost function by autodiff, since the hand-written systems have no second derivatives."""
    first_order = minimum.best.point.curvature.size == 0
    return replace(problem.cost_function, gradient="autodiff", first_order=first_order)


def differentiable(problem: "FitProblem", minimum: Minimum) -> Minimum:
    """The minimum of a single cost, with its derivatives by the problem's numbers."""
    costs = differentiable_costs(problem, minimum)
    return minimum._replace(best=with_derivatives(costs, problem.args, problem.box, minimum.best))
