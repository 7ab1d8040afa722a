"""Mackey and Glass's model of blood cell production, which is chaotic at a delay of 17."""

import numpy as np
from jaxtyping import Array, Float

from .._model.model import Context, Model

TIMES = 15.0 * np.arange(1, 21)


class MackeyGlass(Model):
    """One state, the density of circulating cells."""

    delay: float = 17.0
    production: float = 0.2
    decay: float = 0.1

    def delays(self) -> list[float]:
        return [self.delay]

    def history(self, t: Array) -> float:
        return 1.2

    def dynamics(self, t: Array, x: Array, ctx: Context) -> Float[Array, ""]:
        lagged = ctx.lagged[0]
        return self.production * lagged / (1 + lagged**10) - self.decay * x
