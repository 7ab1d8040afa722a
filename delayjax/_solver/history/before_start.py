"""Reading the model's own `history`, for look-ups that reach back before the start."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._jax.arrays import with_value
from ..._jax.rows import take
from ..problem.flat import Problem, round_off
from ..scheme import Setup
from .segment import time_derivative


def history_and_slope(
    setup: Setup, times: Float[Array, "*times"], need_slope: bool = False
) -> tuple[Float[Array, "*times n"], Float[Array, "*times n"]]:
    """The history and its slope. That is left at zero unless needed here or by the system."""
    system = setup.system
    problem = setup.problem

    def history(times: Array) -> Array:
        values = jax.vmap(lambda t: system.history(problem.params, t))(times.ravel())
        return values.reshape(*times.shape, problem.initial.size)

    values = history(times)
    if not (need_slope or system.reads_slopes):
        return values, jnp.zeros_like(values)
    return values, time_derivative(history, times)


def clamp_to_piece(problem: Problem, passed: Array, times: Array, delays: Array) -> Array:
    """The times, moved just inside the smooth piece of the history after `passed` breakpoints.

    A step that ends on a breakpoint must not read the next piece by round-off. The derivatives
    of the times are kept.
    """
    breakpoints = lax.stop_gradient(problem.history_times)
    piece = jnp.minimum(passed, problem.start_index)
    upper = take(breakpoints, piece)
    lower = jnp.where(piece > 0, take(breakpoints, jnp.maximum(piece - 1, 0)), -jnp.inf)

    finite_lower = jnp.where(jnp.isfinite(lower), lower, 0)  # the first piece has no lower end
    lower = jnp.broadcast_to(lower + round_off(finite_lower, delays), times.shape)
    upper = jnp.broadcast_to(upper - round_off(upper, delays), times.shape)

    clamped = jnp.minimum(jnp.maximum(times, lower), upper)
    return with_value(clamped, times)
