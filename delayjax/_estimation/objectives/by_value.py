"""An objective's derivatives by each output value, for fits with too many unknowns for a Jacobian.

The curvature is that of `Objective._working_values`, each of which reads its own output and at most
the one before it in time. So two directional derivatives give all their slopes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.programs import jit_with_static
from ..data.samples import Matrix, Samples
from ..predictors.interface import Linearised
from .interface import Objective


class ByValue(NamedTuple):
    """One experiment's cost. Its curvature is the sum of the squares of the roots."""

    cost: Float[Array, ""]
    gradient: Matrix
    own_root: Matrix
    previous_root: Matrix
    """The slope of each weighted working value by the output before its own."""
    noise_gradient: Float[Array, " noise"]
    noise_curvature: Float[Array, "noise noise"]
    statistics: Float[Array, "3"]


def check_by_value(objective: Objective) -> None:
    """Raise unless `by_value` applies."""
    if type(objective)._working_values is Objective._working_values:
        raise ValueError(
            'history="estimate" and shooting="multiple" need LeastSquares or a Likelihood, not '
            f"{type(objective).__name__}."
        )


@jit_with_static(0)
def by_value(
    objective: Objective,
    noise: Float[Array, " noise"],
    ys: Matrix,
    samples: Samples,
    is_odd: Bool[Array, "times outputs"],
) -> ByValue:
    """`is_odd` marks every other measured value of each output, in order of time."""
    fitted = objective._with_noise(noise)
    cost, gradient = jax.value_and_grad(lambda ys: fitted._costs(ys, samples)[0])(ys)
    _, push, weights = jax.linearize(
        lambda ys: fitted._working_values(ys, samples), ys, has_aux=True
    )
    odd, even = (jnp.sqrt(weights) * push(mask.astype(ys.dtype)) for mask in (is_odd, ~is_odd))
    by_noise = noise, jnp.zeros((0, 0), ys.dtype)
    if noise.size:
        fixed = Linearised(None, ys, jnp.zeros((0, *ys.shape), ys.dtype), jnp.zeros(0))
        point = fitted._quadratic_model(fixed, samples, 0.0)
        by_noise = point.gradient[0], point.curvature[0]
    statistics = fitted._statistics(ys, samples)
    statistics = jnp.zeros(3, ys.dtype) if statistics is None else statistics
    roots = jnp.where(is_odd, odd, even), jnp.where(is_odd, even, odd)
    return ByValue(cost, gradient, *roots, *by_noise, statistics)
