"""One experiment's cost: a predictor gives the outputs, and an objective scores them.

Its `x` holds the model's fitted numbers, and then the objective's noise parameters.
"""

from dataclasses import dataclass, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from ..._jax.batch_program import BatchProgram
from ..._jax.kernels import fused
from ..._optimize.criterion import BatchCriterion, Criterion, Point, PointLayout, take_parameters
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

    def for_batches(self, size: int, padded: int) -> BatchCriterion:
        return _InTwoPrograms(self, padded)


@dataclass(frozen=True)
class _Score:
    """The point of one member, with derivatives for `padded` numbers."""

    padded: int
    __name__ = "_score"

    def __call__(
        self, shared: tuple[OutputScoring, Array], member: tuple[Measurements, Noise, Linearised]
    ) -> Point:
        scoring, n_model_numbers = shared
        measurements, noise, linearised = member
        point = scoring.with_measurements(measurements).second_order_point(noise, linearised)

        # The predictor's spare directions lie between the model's numbers and the noise's.
        n_spare = point.gradient.shape[-1] - noise.size - n_model_numbers
        places = jnp.arange(self.padded, dtype=jnp.int32)
        index = jnp.where(places < n_model_numbers, places, places + n_spare)
        return take_parameters(point, jnp.where(places < n_model_numbers + noise.size, index, -1))


class _InTwoPrograms:
    """`SecondOrderCost.at`, cut in two so that the model's program knows no data or objective."""

    def __init__(self, cost: SecondOrderCost, padded: int) -> None:
        def for_each_member(array: Array) -> np.ndarray:
            return np.asarray(array)[None].repeat(cost.n_members, axis=0)

        self._n_model_numbers = cost.n_model_numbers
        self._linearise = cost.predictor.for_batches()
        self._ts = for_each_member(cost.ts)

        # Each member brings its measurements, so that a bootstrap runs the fit's own program.
        samples = cost.scoring.samples
        self._measurements = jax.tree.map(for_each_member, samples.measurements)
        without_values = replace(cost.scoring, samples=samples._replace(ys=None, censoring=None))
        # The count is an argument, so that fits of fewer numbers run that program too.
        shared = without_values, np.int32(cost.n_model_numbers)
        self._score = BatchProgram(_Score(padded), shared, is_small=True)

    def _padded(self, measurements: Measurements) -> Measurements:
        """As the experiment's own measurements are."""

        def pad(own: np.ndarray, values: np.ndarray) -> np.ndarray:
            return np.concatenate([values, own[:, values.shape[1] :]], axis=1)

        return jax.tree.map(pad, self._measurements, measurements)

    def __call__(self, xs: np.ndarray, wanted: np.ndarray, data: Measurements | None) -> Point:
        linearised = self._linearise(xs[:, : self._n_model_numbers], self._ts, wanted)
        noise = xs[:, self._n_model_numbers :]
        measurements = self._measurements if data is None else self._padded(data)
        return self._score((measurements, noise, linearised._replace(xs=None)), wanted)
