"""One experiment's cost: a predictor gives the outputs, and an objective scores them.

Its `x` holds the model's fitted numbers, and then the objective's noise parameters.
"""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from ..._jax.batch_program import BatchProgram
from ..._jax.kernels import fused
from ..._optimize.criterion import BatchCriterion, Criterion, Point, PointLayout
from ..data.samples import Measurements
from ..objectives.scoring import Noise, OutputScoring, point_layout
from ..predictors.interface import Linearised, Predictor


class _OfOutputs(Criterion):
    predictor: Predictor
    scoring: OutputScoring
    ts: Float[Array, " times"]
    """The times of the samples, and any padding."""
    n_model_numbers: int = eqx.field(static=True)
    n_members: int = eqx.field(static=True)

    @property
    def batch_size(self) -> int:
        return self.n_members

    def _scoring(self, measurements: Measurements | None) -> OutputScoring:
        return (
            self.scoring if measurements is None else self.scoring.with_measurements(measurements)
        )


class FirstOrderCost(_OfOutputs):
    """The cost and its gradient, by a pull-back, which needs no Jacobian."""

    @property
    def layout(self) -> PointLayout:
        return point_layout(self.scoring.objective, with_curvature=False)

    def at(self, x: Array, data: Measurements | None = None) -> Point:
        scoring = self._scoring(data)
        noise = x[self.n_model_numbers :]
        costs = Partial(OutputScoring.costs, scoring, noise)
        pulled_back = self.predictor.pull_back(x[: self.n_model_numbers], self.ts, costs)
        return scoring.first_order_point(noise, pulled_back)


class SecondOrderCost(_OfOutputs):
    """The cost with its gradient and curvature, from the Jacobian of the outputs."""

    @property
    def layout(self) -> PointLayout:
        return point_layout(self.scoring.objective, with_curvature=True)

    def at(self, x: Array, data: Measurements | None = None) -> Point:
        linearised = self.predictor.linearise(x[: self.n_model_numbers], self.ts)
        noise = x[self.n_model_numbers :]
        # As one CPU kernel, these many small operations compile and run much faster.
        return fused(lambda: self._scoring(data).second_order_point(noise, linearised))

    def for_batches(self) -> BatchCriterion:
        return _InTwoPrograms(self)


def _score(scoring: OutputScoring, member: tuple[Measurements, Noise, Linearised]) -> Point:
    measurements, noise, linearised = member
    return scoring.with_measurements(measurements).second_order_point(noise, linearised)


class _InTwoPrograms:
    """`SecondOrderCost.at`, cut in two so that the model's program knows no data or objective."""

    def __init__(self, cost: SecondOrderCost) -> None:
        def for_each_member(array: Array) -> np.ndarray:
            return np.asarray(array)[None].repeat(cost.n_members, axis=0)

        samples = cost.scoring.samples
        self._n_model_numbers = cost.n_model_numbers
        self._linearise = cost.predictor.for_batches()
        self._ts = for_each_member(cost.ts)
        # Each member brings its measurements, so that a bootstrap runs the fit's own program.
        self._measurements = jax.tree.map(for_each_member, samples.measurements)
        without_values = replace(cost.scoring, samples=samples._replace(ys=None, censoring=None))
        self._score = BatchProgram(_score, without_values, is_small=True)

    def _padded(self, measurements: Measurements) -> Measurements:
        """As the experiment's own measurements are."""

        def pad(own: np.ndarray, values: np.ndarray) -> np.ndarray:
            return np.concatenate([values, own[:, values.shape[1] :]], axis=1)

        return jax.tree.map(pad, self._measurements, measurements)

    def __call__(self, xs: np.ndarray, wanted: np.ndarray, data: Measurements | None) -> Point:
        size = self._n_model_numbers
        linearised = self._linearise(xs[:, :size], self._ts, wanted)
        measurements = self._measurements if data is None else self._padded(data)
        member = measurements, xs[:, size:], linearised._replace(xs=None)
        point = jax.tree.map(np.asarray, self._score(member, wanted))

        # The predictor's spare directions lie between the model's numbers and the noise's.
        n_spare = point.gradient.shape[-1] - xs.shape[1]
        kept = np.arange(xs.shape[1])
        kept[size:] += n_spare
        return point._replace(
            gradient=point.gradient[..., kept],
            curvature=point.curvature[..., kept[:, None], kept],
        )
