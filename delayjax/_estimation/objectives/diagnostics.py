"""`Diagnostics`: what a fit learns at each trial point besides the cost. It is `Point.info`."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._jax.arrays import array_module, float_dtype
from ..._solver import Code
from ..._solver.status import Outcome

N_STATISTICS = 3


class Diagnostics(NamedTuple):
    """Of one experiment, or of all together."""

    outcome: Float[Array, "*batch 7"]
    """The solver's packed outcome; of several experiments, the most urgent."""
    measurements: Float[Array, "*batch"]
    """How many values were measured."""
    statistics: Float[Array, "*batch 3"]
    """The objective's `_statistics`."""
    error_moments: Float[Array, "*batch 2"]
    """The mean and the variance of the squared error, if the data has a distribution."""

    @staticmethod
    def blank() -> "Diagnostics":
        """All zero, in NumPy."""
        shapes = len(Outcome._fields), (), N_STATISTICS, 2
        return Diagnostics._make(np.zeros(shape, float_dtype()) for shape in shapes)

    @property
    def code(self) -> Float[Array, "*batch"]:
        """The solver's `Code`."""
        return Outcome.unpack(self.outcome).code

    @property
    def two_costs(self) -> Float[Array, "*batch 2"]:
        """Those of `ErrorMoments`, for `_optimize.budget`."""
        return self.error_moments

    def total(self) -> "Diagnostics":
        """Over the experiments, which are on the first axis."""
        xp = array_module(self)
        # Bad input comes first; then a lack of steps, which a retry may cure; then other failures.
        urgency = xp.where(self.code == int(Code.MAX_STEPS), Code.BAD_DELAY - 0.5, self.code)
        most_urgent = xp.argmax(urgency, axis=0)[None, ..., None]
        return Diagnostics(
            outcome=xp.take_along_axis(self.outcome, most_urgent, axis=0)[0],
            measurements=self.measurements.sum(axis=0),
            statistics=self.statistics.sum(axis=0),
            error_moments=self.error_moments.sum(axis=0),
        )
