"""The global search of every fit and sweep, whatever the objective and the estimator."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._jax.arrays import array_module, select_members
from .._optimize import multistart
from .._optimize.criterion import BoundedProblem, Box, Criterion, Term
from .._optimize.descent import Descent, Stop
from .._optimize.multistart import Effort, distinct_minima
from .costs.total import TotalCost
from .parameters import ParameterLayout
from .search_by_experiment import Minimiser, SearchByExperiment

_RELEASED = 8
"""At how many distinct minima the noise parameters are fitted."""


class CriterionMinimiser(NamedTuple):
    """The `Minimiser` of a criterion in JAX."""

    criterion: Criterion
    terms: tuple[Term, ...] = ()

    def search(self, box: Box, start: Array, effort: Effort) -> Descent:
        return multistart.search(BoundedProblem(self.criterion, box, self.terms), start, effort)

    def descend(self, box: Box, xs: Array, limits: Array) -> Descent:
        return multistart.descend_from(BoundedProblem(self.criterion, box, self.terms), xs, limits)

    def alone(self, experiment: int) -> "CriterionMinimiser":
        assert isinstance(self.criterion, TotalCost)
        return self._replace(criterion=self.criterion.parts[experiment])


def search_model_parameters(
    minimiser: Minimiser,
    parameters: ParameterLayout,
    box: Box,
    start: Float[Array, " p"],
    effort: Effort,
) -> Descent:
    """The ends of descents from many starts, with any noise parameters held at their start.

    Far from the data they would grow to explain the misfit, and flatten the way to the minimum.
    """
    if parameters.noise_names:
        box = box.holding(start, parameters.is_noise)
    if effort.starts > 1 and not parameters.is_shared.all():
        return SearchByExperiment(minimiser, parameters, box, effort).run(start)
    return minimiser.search(box, start, effort)


def search_all_parameters(
    minimiser: Minimiser,
    parameters: ParameterLayout,
    box: Box,
    start: Float[Array, " p"],
    effort: Effort,
) -> Descent:
    """`search_model_parameters`, after which the noise is fitted too at the best minima."""
    held = search_model_parameters(minimiser, parameters, box, start, effort)
    if not parameters.noise_names:
        return held

    xp = array_module(held)
    held_box = box.holding(start, parameters.is_noise)
    minima = distinct_minima(held.x, held.point.cost, held_box, min(_RELEASED, effort.starts))
    numbers = np.arange(effort.starts)[:, None]
    is_chosen = ((numbers == minima.descent[None]) & minima.found[None]).any(axis=1)
    ends = minimiser.descend(box, held.x, xp.where(is_chosen, effort.max_iterations, -1))
    ends = ends._replace(iterations=ends.iterations + held.iterations)

    # The others haven't reached a minimum of the whole problem.
    stop = xp.where(held.stop == Stop.BAD_START, held.stop, int(Stop.RUNNING)).astype("int32")
    return select_members(is_chosen, ends, held._replace(stop=stop))
