"""What a fit minimises."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import columns
from .data import Data


@dataclass(frozen=True)
class LeastSquares:
    """The sum of squared residuals, each divided by its `sigma` if the data has one."""

    def weights(self, data: Data) -> Float[Array, "times outputs"]:
        """What each difference is multiplied by; zero for a missing value."""
        present = ~jnp.isnan(columns(data.ys))
        sigma = 1.0 if data.sigma is None else jnp.where(present, columns(data.sigma), 1)
        return jnp.where(present, 1 / sigma, 0)

    def residuals(self, ys: Any, data: Data) -> Float[Array, " residuals"]:
        """The numbers whose squares are summed."""
        measured = columns(data.ys)
        difference = jnp.where(jnp.isnan(measured), 0, columns(ys) - jnp.nan_to_num(measured))
        return (self.weights(data) * difference).ravel()

    def value(self, ys: Any, data: Data) -> Float[Array, ""]:
        """The cost of these outputs."""
        return jnp.sum(self.residuals(ys, data) ** 2)


@dataclass(frozen=True)
class Cost:
    """Any smooth function of the sampled outputs, minimised by a quasi-Newton method.

    Args:
        function: Takes `Solution.ys` and returns one number.
    """

    function: Callable[[Any], Any]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"Cost needs a function of the outputs, got {self.function!r}.")

    def value(self, ys: Any, data: Data) -> Float[Array, ""]:
        """The cost of these outputs."""
        cost = jnp.asarray(self.function(ys), float)
        if cost.size != 1:
            raise ValueError(f"A Cost must return one number, got the shape {cost.shape}. Sum it.")
        return cost.reshape(())


Objective = LeastSquares | Cost
