"""`DescentEstimator`: all of an `Estimator`, for any cost that is written in JAX.

A subclass says when it is chosen, and overrides `predictor` for other outputs or `experiment_cost`
for another cost. The search, the derivatives of the minimum, profiles and refits follow.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._jax.alike import list_alike
from ..._jax.arrays import array_module, columns, pad_rows, take_members
from ..._jax.programs import jit_with_static
from ..._jax.transforms import is_untransformed
from ..._optimize.advance import advance
from ..._optimize.budget import by_weight
from ..._optimize.criterion import BoundedProblem, Box, Criterion, Term
from ..._optimize.descent import Descent, Stop, begin, with_dense_curvature
from ..._optimize.implicit import with_derivatives
from ..._optimize.multistart import best_among, best_of, descend_from
from ..._optimize.training import Trainer, train
from ..._solver import Code, error_for
from ..._solver.status import Outcome
from ..costs.experiment import FirstOrderCost, SecondOrderCost
from ..costs.total import TotalCost
from ..data.samples import Matrix, Measurements, Outputs
from ..objectives.scoring import Noise, OutputScoring, point_layout
from ..parameters import ParameterLayout
from ..predictors.interface import Linearised, Predictor
from ..predictors.model import MOST_DIRECTIONS, ModelPredictor
from ..search import CriterionMinimiser, search_all_parameters
from ..start import describe_non_finite
from .interface import (
    Estimates,
    Estimator,
    Minimum,
    Predicted,
    Refiner,
    Refitted,
    SearchSettings,
    Spread,
)
from .trade_off import differentiable_on_budget, minimise_on_budget

_MOST_WITH_ERRORS = 100
"""With more parameters than this, an optax fit is spared the Jacobian, and has no errors."""
_PROFILE_ITERATIONS = 500
_REFIT_ITERATIONS = 200


@dataclass(frozen=True)
class _ByName:
    """What an optax optimiser sees. It compares by value, so that a second fit compiles nothing."""

    parameters: ParameterLayout

    def __call__(self, x: Array | np.ndarray) -> PyTree[Array]:
        noise = self.parameters.noise_values(x)  # pyright: ignore[reportArgumentType]
        named_noise = {name: noise[k] for k, name in enumerate(self.parameters.noise_names)}
        return self.parameters.by_name(x) | named_noise


class DescentEstimator(Estimator):
    """Minimises the sum of the experiments' costs over the fitted numbers alone."""

    # What a subclass may change

    def predictor(self, experiment: int) -> Predictor:
        """Where one experiment's outputs come from."""
        problem = self.problem
        free = problem.parameters.frees[experiment]
        return ModelPredictor(free, problem.padded_arrays(experiment), problem.solver)

    def experiment_cost(self, experiment: int, with_curvature: bool) -> Criterion:
        """The cost of one experiment, as a function of its model's numbers and then the noise's."""
        shape = self.problem.common_shape
        # Only the program for Jacobians, with known numbers, is shared with other fits.
        n_times = shape.batch.n_times if with_curvature and is_untransformed() else shape.n_times
        scoring = self._scoring(experiment, n_times)
        ts = scoring.samples.ts
        return (SecondOrderCost if with_curvature else FirstOrderCost)(
            predictor=self.predictor(experiment),
            scoring=scoring,
            ts=pad_rows(ts, n_times, array_module(ts).asarray(ts)[-1]) if with_curvature else ts,
            n_model_numbers=self.problem.parameters.model_index.shape[1],
            n_members=shape.batch.n_members,
        )

    # The cost

    def _scoring(self, experiment: int, n_times: int) -> OutputScoring:
        problem = self.problem
        evaluated = problem.objective._for_evaluation()
        samples = problem.padded_samples(experiment, evaluated, n_times)
        return OutputScoring(
            evaluated, samples, problem.box.accuracy, problem.datas[experiment]._layout()
        )

    @property
    def _has_curvature(self) -> bool:
        """Whether the objective has one, given a Jacobian."""
        return point_layout(self.problem.objective, with_curvature=True).has_curvature

    def criterion(self, first_order: bool = False, dense: bool = False) -> Criterion:
        """The total cost: with a curvature if it can have one, unless `first_order`.

        With many experiments the curvature is an `Arrow`, unless `dense`. A `Term` needs that.
        """
        problem = self.problem
        with_curvature = self._has_curvature and problem.solver.gives_jacobians and not first_order
        parts = [self.experiment_cost(k, with_curvature) for k in problem.experiments]
        return TotalCost.of(parts, problem.parameters, dense)

    def _with(self, **changes: object) -> Self:
        """This estimator, for a problem that differs in these fields."""
        return replace(self, problem=replace(self.problem, **changes))

    def _for_standard_errors(self) -> Self:
        """With autodiff, since the hand-written systems give no second derivatives."""
        final = self.problem.objective._for_standard_errors()
        return self._with(solver=self.problem.solver.by_autodiff(), objective=final)

    def _terms(self) -> tuple[Term, ...]:
        """What makes one cost of the objective's, if it has two and no budget."""
        trade_off = self.problem.objective._trade_off()
        return () if trade_off is None else (by_weight(trade_off.value),)

    # Minimising

    def minimise(self, settings: SearchSettings) -> Minimum:
        problem = self.problem
        trade_off = problem.objective._trade_off()
        if trade_off is not None and trade_off.is_budget:
            if settings.optimizer is not None:
                raise ValueError(
                    "An optax optimizer can't keep to a budget. Use MeanVariance with it."
                )
            criterion = self.criterion(dense=True)
            return minimise_on_budget(problem, criterion, settings.effort, trade_off.value)

        minimum = self._search(settings) if settings.optimizer is None else self._train(settings)
        if trade_off is None and self._lacks_final_curvature(settings):
            final = self._for_standard_errors()._evaluate(minimum.best.x)
            return minimum._replace(best=minimum.best._replace(point=final.point))
        return minimum

    def _search(self, settings: SearchSettings) -> Minimum:
        problem = self.problem
        terms = self._terms()
        minimiser = CriterionMinimiser(self.criterion(dense=bool(terms)), terms)
        starts = search_all_parameters(
            minimiser, problem.parameters, problem.box, problem.start, settings.effort
        )
        return Minimum(starts, with_dense_curvature(best_of(starts, problem.box)))

    def _train(self, settings: SearchSettings) -> Minimum:
        problem = self.problem
        assert settings.optimizer is not None
        trainer = Trainer(settings.optimizer, _ByName(problem.parameters))
        bounded = BoundedProblem(self.criterion(first_order=True), problem.box, self._terms())
        best, costs = train(trainer, bounded, problem.start, settings.effort.max_iterations)
        return Minimum(take_members(best, None), best, cost_history=costs)

    def _lacks_final_curvature(self, settings: SearchSettings) -> bool:
        """Whether standard errors need a curvature that the search didn't leave behind."""
        problem = self.problem
        if not self._has_curvature:
            return False
        if settings.optimizer is not None:
            return problem.start.size <= _MOST_WITH_ERRORS
        searched = problem.objective
        final = searched._for_standard_errors()
        return final is not searched or not problem.solver.gives_jacobians

    def _evaluate(self, x: Float[Array | np.ndarray, " p"]) -> Descent:
        bounded = BoundedProblem(self.criterion(), self.problem.box)
        found = descend_from(bounded, x[None], limits=np.zeros(1, "int32"))
        return with_dense_curvature(take_members(found, 0))

    def evaluated_at(self, x: np.ndarray) -> Descent:
        box = self.problem.box
        wide = box._replace(lower=np.minimum(box.lower, x), upper=np.maximum(box.upper, x))
        return self._with(box=wide, solver=self.problem.solver.by_autodiff())._evaluate(x)

    def differentiable(self, minimum: Minimum) -> Minimum:
        went_without_curvature = minimum.best.point.curvature.size == 0
        criterion = self._for_standard_errors().criterion(went_without_curvature, dense=True)
        bounded = BoundedProblem(criterion, self.problem.box)
        trade_off = self.problem.objective._trade_off()
        if trade_off is not None and trade_off.is_budget:
            return differentiable_on_budget(bounded, minimum, trade_off.value)
        best = with_derivatives(bounded._replace(terms=self._terms()), minimum.best)
        return minimum._replace(best=best)

    def refiner(self, estimates: Estimates) -> Refiner:
        criteria: dict[bool, Criterion] = {}

        def refine(near: Estimates, x: np.ndarray, box: Box, terms: tuple[Term, ...]) -> Estimates:
            dense = bool(terms)
            if dense not in criteria:
                criteria[dense] = self.criterion(dense=dense)
            bounded = BoundedProblem(criteria[dense], box, terms)
            ends = descend_from(bounded, x[None], np.array([_PROFILE_ITERATIONS]))
            is_minimum = ends.stop[0] in (Stop.CONVERGED, Stop.STALLED)
            return Estimates(ends.x[0], float(ends.point.cost[0]), is_minimum=is_minimum)

        return refine

    def refit(
        self,
        estimates: Estimates,
        starts: np.ndarray,
        measurements: Sequence[Measurements],
        done: Callable[[int], object],
    ) -> Refitted:
        box = self.problem.box
        bounded = BoundedProblem(self.criterion(), box)
        n_sets = len(measurements[0].measured)
        n_starts = len(starts)
        ends = advance(
            bounded,
            begin(np.tile(starts, (n_sets, 1)), box, bounded.criterion.layout),
            _REFIT_ITERATIONS,
            data=take_members(list(measurements), np.arange(n_sets).repeat(n_starts)),
            done=lambda n_descents: done(n_descents / n_starts),  # pyright: ignore[reportArgumentType]
        )
        by_set = jax.tree.map(lambda leaf: leaf.reshape(n_sets, n_starts, *leaf.shape[1:]), ends)
        best = np.arange(n_sets), best_among(by_set, box)
        return Refitted(by_set.x[best], by_set.stop[best] == Stop.CONVERGED)

    # Predicting

    def _linearised(self, x: Array, experiment: int, ts: np.ndarray) -> Linearised:
        own = self.problem.parameters.model_values(x, experiment)
        shape = self.problem.common_shape.batch
        return self.predictor(experiment).linearised_at(np.asarray(own), ts, shape)

    def outputs_at(self, estimates: Estimates, experiment: int, ts: np.ndarray) -> Outputs:
        own = self.problem.parameters.model_values(estimates.x, experiment)
        # The program for Jacobians is compiled by now, which outweighs the work that it wastes.
        if self._has_curvature and own.size <= MOST_DIRECTIONS:
            return self._linearised(estimates.x, experiment, ts).ys
        return self.predictor(experiment).solved_at(np.asarray(own), ts).ys

    def fitted_outputs(self, estimates: Estimates) -> list[Matrix]:
        problem = self.problem
        if is_untransformed():
            numbered = enumerate(problem.datas)
            return [columns(self.outputs_at(estimates, k, np.asarray(d.ts))) for k, d in numbered]

        items = [
            (
                self.predictor(k),
                problem.parameters.model_values(estimates.x, k),
                pad_rows(data.ts, problem.common_shape.n_times, data.ts[-1]),
            )
            for k, data in enumerate(problem.datas)
        ]
        padded = list_alike(_flat_outputs, items)
        return [ys[: data.ts.size] for ys, data in zip(padded, problem.datas, strict=True)]

    def predict(
        self, estimates: Estimates, experiment: int, ts: np.ndarray, spread: Spread
    ) -> Predicted:
        found = self._linearised(estimates.x, experiment, ts)
        if Outcome.unpack(found.outcome).code != Code.OK:
            raise error_for(np.asarray(found.outcome))
        own_jacobian = found.jacobian()
        jacobian = np.zeros((*own_jacobian.shape[:2], estimates.x.size), own_jacobian.dtype)
        jacobian[..., self.problem.parameters.model_index[experiment]] = own_jacobian
        return Predicted(found.xs, found.ys, spread.errors.spread_of(jacobian, spread.sizes))

    def outputs_for_each(self, xs: Array, experiment: int) -> np.ndarray:
        ts = np.asarray(self.problem.datas[experiment].ts)
        padded = pad_rows(ts, self.problem.common_shape.n_times, ts[-1])
        own = self.problem.parameters.model_values(xs, experiment)
        return self.predictor(experiment).outputs_for_each(own, padded)[:, : ts.size]

    # The report

    def describe_start(self) -> str | None:
        problem = self.problem
        noise = problem.parameters.noise_values(problem.start)
        for experiment in problem.experiments:
            scoring = self._scoring(experiment, problem.common_shape.n_times)
            ts = np.asarray(scoring.samples.ts)
            found = self._linearised(problem.start, experiment, ts)
            value_costs = np.asarray(_value_costs(scoring, noise, found.ys))
            if where := describe_non_finite(problem.parameters, experiment, ts, found, value_costs):
                return where
        return None


@jit_with_static(0)
def _flat_outputs(item: tuple[Predictor, Array, Array]) -> Matrix:
    predictor, x, ts = item
    return columns(predictor.solve(x, ts).ys)


@jit_with_static(0)
def _value_costs(scoring: OutputScoring, noise: Noise, ys: Outputs) -> Matrix:
    return scoring.value_costs(noise, ys)
