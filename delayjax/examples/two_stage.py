"""A system of two stages with two delays, from the study of least-variance estimation."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.model import Context, Model

TIMES = 0.15 * np.arange(1, 11) - 0.075
BOUNDS = {"delay1": (0.01, 2.0), "delay2": (0.01, 2.0)}


class TwoStage(Model):
    """Two states, of which the first is measured. The dynamics change at `switch`."""

    delay1: float = 0.2
    delay2: float = 0.8
    switch: float = 1.0

    def delays(self) -> list[float]:
        return [self.delay1, self.delay2]

    def switch_times(self) -> list[float]:
        return [self.switch]

    def history(self, t: Array) -> Float[Array, "2"]:
        return jnp.array([6, t * t + 2])

    def dynamics(self, t: Array, x: Array, ctx: Context) -> Float[Array, "2"]:
        lagged1, lagged2 = ctx.lagged
        first = [
            -0.7 * lagged1[0] - 3.5 * x[1] + 2 * lagged2[1] + 0.1 * jnp.tanh(x[0]),
            0.7 * x[0] - 6.7 * x[1] - jnp.sin(lagged2[1]),
        ]
        second = [
            -4 * lagged1[0] + 0.5 * x[1] + 0.2 * jnp.sin(x[1]) + t * t + 8,
            4.7 * x[0] - 5.6 * x[1] + 0.5 * jnp.sin(lagged2[0]),
        ]
        return jnp.where(ctx.stage == 0, jnp.array(first), jnp.array(second))

    def output(self, t: Array, x: Array, ctx: Context) -> Float[Array, ""]:
        return x[0]
