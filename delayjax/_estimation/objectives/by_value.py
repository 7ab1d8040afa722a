"""An objective's derivatives with respect to each output value.

They serve fits with too many unknowns for a dense Jacobian. The curvature is that of
`Objective._working_values`, each of which reads its own output and at most the one before it in
time. So two directional derivatives give all their slopes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.programs import jit_with_static
from ..data.samples import Matrix, Samples
from ..predictors.interface import Linearised
from .diagnostics import N_STATISTICS
from .interface import Objective


class ByValue(NamedTuple):
    """One experiment's cost. Its curvature is the sum of the squares of the roots."""

    cost: Float[Array, ""]
    gradient: Matrix
    own_root: Matrix
    """The derivative of each weighted working value with respect to its own output."""
    previous_root: Matrix
    """The same with respect to the output before its own."""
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

    # Of a value and the one before it, one is odd and the other even, so their slopes don't mix.
    _, push_forward, weights = jax.linearize(
        lambda ys: fitted._working_values(ys, samples), ys, has_aux=True
    )
    along_odd = jnp.sqrt(weights) * push_forward(is_odd.astype(ys.dtype))
    along_even = jnp.sqrt(weights) * push_forward((~is_odd).astype(ys.dtype))

    if noise.size:
        # With no tangents of the outputs, the quadratic model is that of the noise alone.
        no_tangents = jnp.zeros((0, *ys.shape), ys.dtype)
        fixed_outputs = Linearised(xs=None, ys=ys, tangents=no_tangents, outcome=jnp.zeros(0))
        point = fitted._quadratic_model(fixed_outputs, samples, 0.0)
        noise_gradient = point.gradient[0]
        noise_curvature = point.curvature[0]
    else:
        noise_gradient = jnp.zeros_like(noise)
        noise_curvature = jnp.zeros((0, 0), ys.dtype)

    statistics = fitted._statistics(ys, samples)
    if statistics is None:
        statistics = jnp.zeros(N_STATISTICS, ys.dtype)

    return ByValue(
        cost=cost,
        gradient=gradient,
        own_root=jnp.where(is_odd, along_odd, along_even),
        previous_root=jnp.where(is_odd, along_even, along_odd),
        noise_gradient=noise_gradient,
        noise_curvature=noise_curvature,
        statistics=statistics,
    )
