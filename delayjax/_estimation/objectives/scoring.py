"""`OutputScoring`: from one experiment's outputs to the optimiser's point. Nothing is solved."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax.arrays import take_members
from ..._jax.trees import LightModule
from ..._optimize.criterion import Point, PointLayout
from ..._solver import Code, Layout
from ..data.samples import Matrix, Measurements, Outputs, Samples
from ..predictors.interface import CostGradients, Linearised
from .diagnostics import N_STATISTICS, Diagnostics
from .interface import Objective

Noise = Float[Array, " noise"]
"""The values of the objective's own parameters."""


def point_layout(objective: Objective, with_curvature: bool) -> PointLayout:
    """That of an objective's points. They have a curvature if that is wanted, and it has one."""
    has_curvature = with_curvature and objective._has_curvature
    return PointLayout(Diagnostics.blank(), objective._n_costs, has_curvature)


class OutputScoring(LightModule):
    """An objective with one experiment's samples.

    The outputs that it is given may go on past the samples, as a predictor's times are padded.
    """

    objective: Objective
    samples: Samples
    accuracy: Float[Array | np.ndarray, ""]
    """The relative accuracy of the outputs."""
    measured: Layout = eqx.field(static=True)
    """The shape of the measurements at one time."""

    def with_measurements(self, measurements: Measurements) -> "OutputScoring":
        """With other values at the same times."""
        return replace(self, samples=self.samples.with_measurements(measurements))

    def _at_samples(self, ys: Outputs) -> Outputs:
        """The outputs without their padding, after checking that they suit the data."""
        one_time = Layout.of(take_members(ys, 0), "output")
        self.objective._check_outputs(self.samples, self.measured, one_time)
        return take_members(ys, slice(len(self.samples.ts)))

    def costs(self, noise: Noise, ys: Outputs) -> Float[Array, " costs"]:
        return self.objective._with_noise(noise)._costs(self._at_samples(ys), self.samples)

    def value_costs(self, noise: Noise, ys: Outputs) -> Matrix:
        """See `Objective._value_costs`."""
        return self.objective._with_noise(noise)._value_costs(self._at_samples(ys), self.samples)

    def first_order_point(self, noise: Noise, pulled_back: CostGradients) -> Point:
        """From the gradients of `costs` with respect to the model's numbers."""
        ys = pulled_back.ys
        costs = self.costs(noise, ys)
        gradients = pulled_back.gradients
        if noise.size:
            gradients = jnp.hstack([gradients, jax.jacrev(self.costs)(noise, ys)])
        point = Point(costs, gradients, curvature=None, floor=jnp.zeros_like(costs))
        return self._finished(point, noise, self._at_samples(ys), pulled_back.outcome)

    def second_order_point(self, noise: Noise, linearised: Linearised) -> Point:
        """From the Jacobian of the outputs."""
        length = len(self.samples.ts)
        linearised = linearised._replace(
            ys=self._at_samples(linearised.ys),
            tangents=jax.tree.map(lambda leaf: leaf[:, :length], linearised.tangents),
        )
        fitted = self.objective._with_noise(noise)
        point = fitted._quadratic_model(linearised, self.samples, self.accuracy)
        return self._finished(point, noise, linearised.ys, linearised.outcome)

    def _finished(self, point: Point, noise: Noise, ys: Outputs, outcome: Array) -> Point:
        """With its diagnostics, an infinite cost for a failed solve, and no axis for one cost."""
        diagnostics = self._diagnostics(noise, ys, outcome)
        cost = jnp.where(diagnostics.code == int(Code.OK), point.cost, jnp.inf)
        point = point._replace(cost=cost, info=())
        if self.objective._n_costs == 1:
            point = take_members(point, 0)
        return point._replace(info=diagnostics)

    def _diagnostics(self, noise: Noise, ys: Outputs, outcome: Array) -> Diagnostics:
        samples = self.samples
        dtype = outcome.dtype

        measurements = jnp.zeros((), dtype)
        if samples.ys is not None:
            measurements = jnp.sum(~jnp.isnan(samples.ys), dtype=dtype)

        statistics = self.objective._with_noise(noise)._statistics(ys, samples)
        if statistics is None:
            statistics = jnp.zeros(N_STATISTICS, dtype)

        error_moments = jnp.zeros(2, dtype)
        if samples.distribution is not None:
            error_moments = samples.distribution.error_moments(samples.residuals(ys).ravel())
        return Diagnostics(outcome, measurements, statistics, error_moments)
