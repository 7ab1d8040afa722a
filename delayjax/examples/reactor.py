"""A stirred reactor whose recycled stream returns late (Lin, Loxton, Xu and Teo)."""

from collections.abc import Callable, Iterator
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._estimation.data.measurements import Data
from .._estimation.fit import fit
from .._model.model import Context, Model
from .._solver import solve

TIMES = np.arange(1, 21) / 2
BOUNDS = {"tau": (0.5, 4.0), "zeta1": (-4.0, -1.0), "zeta2": (-4.0, -1.0)}


class Reactor(Model):
    """Concentration and temperature, without dimensions; ten times the temperature is measured.

    `tau` is the recycle delay, and `zeta1` and `zeta2` are the linear loss rates.
    """

    tau: float = 2.0
    zeta1: float = -2.0
    zeta2: float = -2.5

    def delays(self) -> list[float]:
        return [self.tau]

    def history(self, t: Array) -> Float[Array, "2"]:
        return jnp.ones(2)

    def dynamics(self, t: Array, x: Array, ctx: Context) -> Float[Array, "2"]:
        concentration, temperature = x
        reaction = (1 - concentration) * jnp.exp(20 * temperature / (temperature + 20))
        losses = jnp.array([self.zeta1, self.zeta2]) * x
        recycled = ctx.lagged[0]
        return losses + reaction + recycled

    def output(self, t: Array, x: Array, ctx: Context) -> Float[Array, ""]:
        return 10 * x[1]


def simulated_data(seed: int = 0, sigma: float = 0.03) -> Data:
    """The default reactor's output at `TIMES`, with normal noise."""
    noise = sigma * np.random.default_rng(seed).normal(size=TIMES.size)
    clean = np.asarray(solve(Reactor(), TIMES).ys)
    return Data(TIMES, clean + noise, sigma)


def demo(figure_path: Callable[[str], Path]) -> Iterator[str]:
    """Fit the reactor's delay and rates to simulated measurements."""
    yield "Simulated measurements of a reactor with tau = 2, zeta1 = -2 and zeta2 = -2.5."
    guess = Reactor(tau=1.0, zeta1=-1.5, zeta2=-2.0)
    result = fit(guess, simulated_data(), BOUNDS)
    yield str(result)
    result.plot(figure_path("reactor"))
