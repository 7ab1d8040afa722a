"""`Cost`: the user's own function of the outputs as an objective.

The function needs no measurements and implies no model of the noise. So the checks of the data
fall away, and the fit has no standard errors.
"""

from collections.abc import Callable
from typing import NoReturn

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._inference.report import number
from ..._solver import Layout
from ..data.measurements import Data
from ..data.samples import Outputs, Samples
from .interface import Objective, Optimum

_ADVICE = (
    "To get intervals, give the measurements to Data, and use LeastSquares or a Likelihood: "
    "Likelihood(function) takes your own log density."
)


class Cost(Objective):
    """Any smooth function of the sampled outputs, minimised by a quasi-Newton method.

    Args:
        function: Takes `Solution.ys` and returns one number.
    """

    function: Callable[[Outputs], ArrayLike] = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"Cost needs a function of the outputs, got {self.function!r}.")

    def _needed_values(self, data: Data) -> None:
        return None

    def _check_data(self, data: Data) -> None:
        """Any data will do, since only its times are used."""

    def _check_outputs(self, samples: Samples, measured: Layout, outputs: Layout) -> None:
        # With a distribution the fit also reports the squared error, which compares the two.
        if samples.distribution is not None:
            super()._check_outputs(samples, measured, outputs)

    def _padded(self, samples: Samples, length: int) -> Samples:
        return samples  # the function would see the extra rows

    def _costs(self, ys: Outputs, samples: Samples) -> Float[Array, "1"]:
        cost = jnp.asarray(self.function(ys), float)
        if cost.size != 1:
            raise ValueError(f"A Cost must return one number, got the shape {cost.shape}. Sum it.")
        return cost.reshape(1)

    def _for_refits(self) -> Objective:
        raise ValueError(
            "A fit by a Cost can't be repeated on other measurements, since its function never "
            f"sees them. {_ADVICE}"
        )

    def _refuse_intervals(self, reason: str) -> NoReturn:
        raise ValueError(f"{reason} A Cost says nothing of the noise. {_ADVICE}")

    def _report_lines(self, optimum: Optimum) -> list[str]:
        return [f"Cost {number(optimum.cost)}; a general cost has no standard errors"]
