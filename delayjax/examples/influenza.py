"""Influenza in an English boarding school: boys in bed on 14 days.

The counts are from the British Medical Journal of 4 March 1978.
"""

from collections.abc import Callable, Iterator
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._estimation.comparison import compare
from .._estimation.data.measurements import Data
from .._estimation.fit import fit
from .._estimation.objectives.likelihood import Likelihood
from .._model.model import Context, Model

BOYS = 763
DAYS = np.arange(1.0, 15)
IN_BED = np.array([3, 8, 28, 76, 222, 293, 257, 237, 192, 126, 70, 28, 12, 5], float)
BOUNDS = {
    "transmission": (0.5, 6),
    "recovery": (0.1, 2),
    "latency": (0, 2),
    "first_cases": (0.01, 20),
}


class Influenza(Model):
    """The susceptible and the infectious. An infection takes `latency` days to become a case."""

    transmission: float = 2.0
    recovery: float = 0.5
    latency: float = 0.5
    first_cases: float = 1.0

    def delays(self) -> list[float]:
        return [self.latency]

    def history(self, t: Array) -> Float[Array, "2"]:
        return jnp.array([BOYS, 0.0])

    def initial_state(self) -> Float[Array, "2"]:
        return jnp.array([BOYS - self.first_cases, self.first_cases])

    def dynamics(self, t: Array, x: Array, ctx: Context) -> Float[Array, "2"]:
        def infection_rate(state: Array) -> Array:
            susceptible, infectious = state
            return self.transmission * susceptible * infectious / BOYS

        infections = infection_rate(x)
        new_cases = infection_rate(ctx.lagged[0])
        recoveries = self.recovery * x[1]
        return jnp.array([-infections, new_cases - recoveries])

    def output(self, t: Array, x: Array, ctx: Context) -> Float[Array, ""]:
        return x[1]


def r0(model: Influenza) -> float:
    """The basic reproduction number: how many boys one case infects at the outbreak's start."""
    return model.transmission / model.recovery


def demo(figure_path: Callable[[str], Path]) -> Iterator[str]:
    """Fit the counts, derive R0, and ask whether the data shows a latency."""
    yield "Boys in bed with influenza, of 763 (British Medical Journal, 4 March 1978)."
    data = Data(DAYS, IN_BED)
    poisson = Likelihood("poisson")
    delayed = fit(Influenza(), data, BOUNDS, objective=poisson)
    yield str(delayed)
    yield str(delayed.profile(r0))

    without_latency = BOUNDS | {"latency": (0, 0)}
    instant = fit(Influenza(latency=0.0), data, without_latency, objective=poisson)
    yield str(compare({"latency": delayed, "no latency": instant}))

    yield "The counts spread more than Poisson's do, so here they are as negative binomial."
    overdispersed = fit(Influenza(), data, BOUNDS, objective=Likelihood("negative-binomial"))
    yield str(overdispersed)
    overdispersed.predict(np.linspace(0, 15, 151)).plot(figure_path("influenza"))
