"""The fed-batch fermentation of glycerol to 1,3-propanediol (Liu, Loxton and Teo, section 4.2).

The paper gives neither its measurements, its history nor the lengths of its feeding phases. The
history and the lengths here are assumed, and the measurements are simulated.
"""

from collections.abc import Callable, Iterator
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._estimation.data.measurements import Data
from .._estimation.fit import fit
from .._estimation.objectives import LeastSquares
from .._estimation.result import Fit
from .._model.model import Context, Model
from .._solver import solve

TIMES = 2.0 * np.arange(1, 13)

# The paper's initial guess, lower bound and upper bound.
_TABLE = {
    "delay": (0.31559, 0.01, 5.0),
    "max_growth": (1.4746, 0.438, 2.19),
    "growth_saturation": (0.5148, 0.14, 0.7),
    "maintenance": (0.9167, 0.2977, 3.988),
    "uptake_per_growth": (275.33, 64.10, 320.512),
    "max_uptake": (19.991, 5.945, 29.727),
    "uptake_saturation": (12.615, 4.367, 21.847),
    "product_loss": (8.1909, 2.451, 12.257),
    "product_per_growth": (114.79, 33.84, 169.225),
    "max_production": (26.002, 8.865, 44.32),
    "production_saturation": (24.071, 7.75, 38.75),
}
GUESS = {name: guess for name, (guess, _, _) in _TABLE.items()}
BOUNDS = {name: (low, high) for name, (_, low, high) in _TABLE.items()}

_ALKALI_RATIO = 0.75  # volume of alkali fed with each volume of glycerol
_FEED_GLYCEROL = 10762  # mmol/L
_FIRST_VOLUME = 5  # L
_FIRST_FEED = 5.33  # h
_SECONDS_PER_HOUR = 3600
_CYCLE = 100 / _SECONDS_PER_HOUR  # h, from the start of one feed to the next
_LITRES_PER_HOUR = 3.6  # in 1 mL/s

# For each phase: its cycles, the seconds of feeding in each, and the feed in mL/s.
_PHASES = [
    (90, 5, 0.2103),
    (110, 7, 0.2103),
    (130, 8, 0.1992),
    (130, 7, 0.2103),
    (100, 6, 0.2103),
    (60, 4, 0.2214),
    (30, 3, 0.2548),
    (17, 2, 0.2548),
    (10, 1, 0.2548),
]


def _schedule() -> np.ndarray:
    """For each of the 1,355 stages: its start in h, its inflow in L/h, and its first volume."""
    cycles = []
    for n_cycles, seconds, feed in _PHASES:
        cycles += [(seconds, feed)] * n_cycles

    stages = [(0.0, 0.0)]
    for number, (seconds, feed) in enumerate(cycles):
        opens = _FIRST_FEED + number * _CYCLE
        closes = opens + seconds / _SECONDS_PER_HOUR
        inflow = (1 + _ALKALI_RATIO) * _LITRES_PER_HOUR * feed
        stages += [(opens, inflow), (closes, 0.0)]

    starts, inflows = np.array(stages).T
    added = np.concatenate([[0], np.cumsum(inflows[:-1] * np.diff(starts))])
    return np.column_stack([starts, inflows, _FIRST_VOLUME + added])


_SCHEDULE = _schedule()


class FedBatch(Model):
    """Biomass (g/L), glycerol and propanediol (mmol/L) against hours; all three are measured.

    After the delay, the fields are the paper's Delta1, k1, m2, Y2, Delta2, k2, m3, Y3, Delta3 and
    k3. They default to its estimates, except that its m3 would drive the product negative on the
    assumed schedule.
    """

    delay: float = 0.1568
    max_growth: float = 0.8037
    growth_saturation: float = 0.4856
    maintenance: float = 0.2977
    uptake_per_growth: float = 144.912
    max_uptake: float = 7.8367
    uptake_saturation: float = 9.4632
    product_loss: float = 3.0
    product_per_growth: float = 80.8439
    max_production: float = 20.2757
    production_saturation: float = 38.75

    def delays(self) -> list[float]:
        return [self.delay]

    def switch_times(self) -> np.ndarray:
        return _SCHEDULE[1:, 0]

    def history(self, t: Array) -> Float[Array, "3"]:
        return jnp.array([0.1, 500, 0])

    def dynamics(self, t: Array, x: Array, ctx: Context) -> Float[Array, "3"]:
        def monod(maximum: float, half_saturation: float) -> Array:
            glycerol = x[1]
            return maximum * glycerol / (glycerol + half_saturation)

        # Rates for each unit of biomass
        growth = monod(self.max_growth, self.growth_saturation)
        uptake = self.maintenance + self.uptake_per_growth * growth
        uptake += monod(self.max_uptake, self.uptake_saturation)
        production = self.product_per_growth * growth - self.product_loss
        production += monod(self.max_production, self.production_saturation)

        start, inflow, first_volume = jnp.asarray(_SCHEDULE)[ctx.stage]
        feed = jnp.array([0, _FEED_GLYCEROL / (1 + _ALKALI_RATIO), 0])
        dilution = inflow / (first_volume + inflow * (t - start))

        rates = jnp.array([growth, -uptake, production])
        lagged_biomass = ctx.lagged[0][0]
        return rates * lagged_biomass + dilution * (feed - x)


def fit_from_guess(data: Data) -> Fit:
    """A local fit from the paper's initial guess, with its cost: squared relative errors."""
    objective = LeastSquares(relative=True)
    return fit(FedBatch(**GUESS), data, BOUNDS, objective=objective, starts=1, rtol=1e-6, atol=1e-8)


def demo(figure_path: Callable[[str], Path]) -> Iterator[str]:
    """Recover the delay and the kinetics from noise-free measurements."""
    yield (
        "A fermentation of 1,355 stages. The paper's measurements were never published: these are\n"
        f"simulated without noise, on an assumed schedule, with a delay of {FedBatch().delay:g} h."
    )
    data = Data(TIMES, solve(FedBatch(), TIMES).ys)
    result = fit_from_guess(data)
    yield str(result)
    result.plot(figure_path("fed-batch"))
