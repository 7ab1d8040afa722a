"""A system of three stages with one delay (Liu, Loxton and Teo, section 4.1)."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._model.model import Context, Model

TIMES = 0.1 * np.arange(1, 11) - 0.05
BOUNDS = {"delay": (0.01, 1.0)}


class ThreeStage(Model):
    """Two states, of which the second is measured."""

    delay: float = 0.5

    def delays(self) -> list[float]:
        return [self.delay]

    def switch_times(self) -> list[float]:
        return [0.15, 0.5211]

    def history(self, t: Array) -> Float[Array, "2"]:
        return jnp.array([t - 1, t * t + 1])

    def dynamics(self, t: Array, x: Array, ctx: Context) -> Float[Array, "2"]:
        a, b = x
        lagged_a, lagged_b = ctx.lagged[0]
        stages = [
            lambda: jnp.array([2 * a * b + lagged_b, 3 * a + 4 * lagged_b]),
            lambda: jnp.array([-2 * a * b + jnp.sin(lagged_b), a * b + lagged_a * lagged_b]),
            lambda: jnp.array([t * t - 2 * a + 3 * lagged_b, -b + lagged_a * lagged_b]),
        ]
        return lax.switch(ctx.stage, stages)

    def output(self, t: Array, x: Array, ctx: Context) -> Float[Array, ""]:
        return x[1]
