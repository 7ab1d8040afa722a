"""A base class for objectives whose costs are sums of squares.

A subclass supplies residuals. From their Jacobian J this derives the Gauss-Newton curvature 2 J'J,
so that the fit takes Levenberg-Marquardt steps.
"""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._jax.arrays import stack_members
from ..._optimize.criterion import Point, least_squares_point
from ..data.samples import Matrix, Outputs, Samples
from ..predictors.interface import Linearised
from .interface import Objective

SOLVER_NOISE = 0.03
"""The share of the solver's tolerance below which a change of an output means nothing."""


def solver_noise(samples: Samples, rtol: ArrayLike) -> Matrix:
    """A change of each output that is too small for the solver's tolerance to resolve."""
    size = jnp.abs(jnp.nan_to_num(samples.measured))
    # An offset that dwarfs the signal is mostly added outside the solver, and so adds no error.
    variation = jnp.nan_to_num(jnp.nanstd(samples.measured, axis=0, keepdims=True))
    return jnp.minimum(size, 3 * variation + 1e-3 * size) * (SOLVER_NOISE * rtol)


class SumOfSquares(Objective):
    """An objective without noise parameters, each of whose costs is |residuals|^2 + constant."""

    _has_curvature: ClassVar[bool] = True

    @abc.abstractmethod
    def _residuals(self, ys: Outputs, samples: Samples) -> list[Array]:
        """A vector for each cost."""

    @abc.abstractmethod
    def _floors(self, samples: Samples, rtol: ArrayLike) -> Float[Array, " costs"]:
        """A fall of each cost that is too small to matter. It ends a fit to exact data."""

    def _constants(self, samples: Samples) -> Float[Array, " costs"] | float:
        """The part of each cost that doesn't depend on the outputs."""
        return 0.0

    def _costs(self, ys: Outputs, samples: Samples) -> Float[Array, " costs"]:
        sums_of_squares = jnp.stack([r @ r for r in self._residuals(ys, samples)])
        return sums_of_squares + self._constants(samples)

    def _quadratic_model(self, outputs: Linearised, samples: Samples, rtol: ArrayLike) -> Point:
        residuals, push_forward = jax.linearize(lambda ys: self._residuals(ys, samples), outputs.ys)
        jacobians = jax.vmap(push_forward)(outputs.tangents)
        floors = self._floors(samples, rtol)
        points = [
            least_squares_point(r, jacobian.T, floor)
            for r, jacobian, floor in zip(residuals, jacobians, floors, strict=True)
        ]
        point = stack_members(points)
        return point._replace(cost=point.cost + self._constants(samples))
