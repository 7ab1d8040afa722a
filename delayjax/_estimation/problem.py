"""`FitProblem`: what to fit, checked and with all fitted numbers as one vector.

It holds the experiments as the user gave them. An estimator asks it for copies that are padded to
one length, so that all experiments, and later fits, share their compiled code.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax.trees import LightModule, split_arrays
from .._model.model import Model
from .._model.signal import Signal, padded
from .._optimize.criterion import Box
from .._solver import Layout
from .data.measurements import Data
from .data.samples import Samples
from .objectives.interface import Objective
from .parameters import ParameterLayout
from .predictors.interface import BatchShape
from .predictors.solver import Solver


class CommonShape(NamedTuple):
    """What the experiments are padded to."""

    n_times: int
    """The most samples that any has."""
    has_limits: bool
    """Whether any has limits of detection."""
    signal_lengths: tuple[tuple[jax.tree_util.KeyPath, int], ...]
    """By field, for the signals whose length differs between the models."""
    batch: BatchShape


def is_signal(node: object) -> bool:
    """For `is_leaf`, to find a model's signals."""
    return isinstance(node, Signal)


class FitProblem(LightModule):
    """Minimise the objective over the `x` in `box`, beginning at `start`."""

    parameters: ParameterLayout = eqx.field(static=True)
    common_shape: CommonShape = eqx.field(static=True)
    measured: Layout = eqx.field(static=True)
    """The shape of the first experiment's measurements at one time, without any axis of a batch."""
    model_arrays: list[list[ArrayLike]]
    """Those of each experiment's model. `parameters.frees` has the rest of it."""
    datas: list[Data]
    objective: Objective
    solver: Solver
    box: Box
    start: Float[Array, " p"]

    @property
    def experiments(self) -> range:
        """The numbers by which the experiments are known."""
        return range(len(self.datas))

    def given_model(self, experiment: int) -> Model:
        """One experiment's model as the user gave it."""
        return self.parameters.frees[experiment].skeleton.fill(self.model_arrays[experiment])

    def model(self, x: Float[Array, " p"], experiment: int = 0) -> Model:
        """One experiment's model with the fitted numbers `x`."""
        values = self.parameters.model_values(x, experiment)
        return self.parameters.frees[experiment].model(self.model_arrays[experiment], values)

    def padded_arrays(self, experiment: int) -> list[ArrayLike]:
        """The arrays of one experiment's model, with signals as long as those of the others."""
        lengths = dict(self.common_shape.signal_lengths)
        if not lengths:
            return self.model_arrays[experiment]

        def lengthen(path: jax.tree_util.KeyPath, node: object) -> object:
            return (
                padded(node, lengths[path])
                if isinstance(node, Signal) and path in lengths
                else node
            )

        model = jax.tree.map_with_path(lengthen, self.given_model(experiment), is_leaf=is_signal)
        _, arrays = split_arrays(model)
        return arrays

    def padded_samples(self, experiment: int, objective: Objective, n_times: int) -> Samples:
        """One experiment's samples for `objective`: at `n_times`, unless that alters a cost."""
        samples = self.datas[experiment]._samples()
        if self.common_shape.has_limits and samples.censoring is None:
            samples = samples._replace(censoring=np.zeros(samples.measured.shape, samples.ts.dtype))
        samples = objective._padded(samples, n_times)
        return samples._replace(prepared=objective._prepared(samples))

    def alone(self, experiment: int) -> "FitProblem":
        """The problem of fitting one experiment by itself."""
        index = self.parameters.index[experiment]
        return replace(
            self,
            parameters=self.parameters.alone(experiment),
            model_arrays=[self.model_arrays[experiment]],
            datas=[self.datas[experiment]],
            box=self.box.part(index),
            start=self.start[index],
        )

    def for_refits(self) -> "FitProblem":
        """The problem for each set of simulated measurements, which has no distribution."""
        objective = self.objective._for_refits()
        datas = [_without_distribution(data) for data in self.datas]
        return replace(self, datas=datas, objective=objective)


def _without_distribution(data: Data) -> Data:
    if data._distribution is None:
        return data
    return eqx.tree_at(lambda data: data._distribution, data, None)
