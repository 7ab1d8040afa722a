"""A cooled stirred-tank reactor whose concentration is measured late, for local ARX models.

The paper gives neither its sample time nor its excitation. Those here are assumed.
"""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import multimodel
from .._inference.report import number, table
from .._model.model import Context, Model
from .._model.signal import Signal
from .._solver import solve

OPERATING_POINTS = 97.0, 100.0, 103.0, 106.0
DELAY = 2
_SETTLING = 30.0


class StirredTank(Model):
    """Concentration (mol/L) and temperature (K) against minutes, driven by the coolant's flow."""

    coolant: Signal
    sensor_delay: float = 1.0

    def inputs(self) -> list[Signal]:
        # At rest before the record, a late sensor is the same as a late input.
        return [self.coolant.delayed(self.sensor_delay)]

    def start_time(self) -> float:
        return -_SETTLING

    def history(self, t: Array) -> Float[Array, "2"]:
        return jnp.array([0.08, 443.0])

    def dynamics(self, t: Array, x: Array, ctx: Context) -> Float[Array, "2"]:
        concentration, temperature = x
        flow = ctx.inputs[0]
        rate = 7.2e10 * concentration * jnp.exp(-1e4 / temperature)
        cooling = -flow / 100 * jnp.expm1(-700 / flow)
        return jnp.array(
            [1 - concentration - rate, 200 * rate + (1 + cooling) * (350 - temperature)]
        )

    def output(self, t: Array, x: Array, ctx: Context) -> Float[Array, ""]:
        return x[0]


class Run(NamedTuple):
    """The coolant's flow, the measured concentration, noisy readings of the flow, and the truth."""

    u: np.ndarray
    y: np.ndarray
    schedule: multimodel.Readings
    clean: np.ndarray


def simulated_run(
    seed: int = 0, levels: Sequence[float] = OPERATING_POINTS, samples: int = 700, dt: float = 0.5
) -> Run:
    """The flow's set point steps through `levels`, plus or minus 1.5 for five samples at a time."""
    rng = np.random.default_rng(seed)
    index = np.arange(samples)
    wanted = np.asarray(levels)[index * len(levels) // samples]
    wanted = wanted + rng.choice([-1.5, 1.5], samples)[index // 5]
    flow = wanted.copy()
    for k in index[1:]:
        flow[k] = 0.2 * flow[k - 1] + 0.8 * wanted[k - 1] + 0.1 * rng.normal()
    clean = np.asarray(solve(StirredTank(Signal(dt * index, flow), DELAY * dt), dt * index).ys)
    valve = multimodel.LinearSchedule(0.2, 0.8, 1, process_covariance=0.01, reading_covariance=0.2)
    readings = multimodel.Readings(flow + 0.2**0.5 * rng.normal(size=samples), valve, wanted)
    return Run(flow, clean + 0.02**0.5 * clean.std() * rng.normal(size=samples), readings, clean)


def fit_run(run: Run, operating_points: Sequence[float] = OPERATING_POINTS) -> multimodel.Fit:
    """Local models of second order, with a delay from 0 to 5."""
    return multimodel.fit(
        run.u,
        run.y,
        run.schedule,
        operating_points=operating_points,
        max_delay=5,
        input_order=2,
        output_order=2,
    )


def simulation_error(fit: multimodel.Fit, run: Run) -> float:
    """The root mean square of a free simulation's distance from the true concentration."""
    return float(np.sqrt(np.mean((fit.simulate(run.u, run.schedule) - run.clean) ** 2)))


def demo(figure_path: Callable[[str], Path]) -> Iterator[str]:
    """Identify four local models, and validate them on their own data and on other flows."""
    yield "A simulated stirred tank, sampled every 0.5 min with 2% noise and a delay of 2 samples."
    runs = {"self": simulated_run(), "cross": simulated_run(1000, (99, 106))}
    fits = {"four local models": fit_run(runs["self"]), "one ARX": fit_run(runs["self"], [101.5])}
    yield str(local := fits["four local models"])
    rows = [
        [k, *(number(simulation_error(f, r), 3) for r in runs.values())] for k, f in fits.items()
    ]
    yield table(["simulation error (mol/L)", "self-validation", "cross-validation"], rows)
    for name, run in runs.items():
        local.plot(figure_path(f"stirred-tank-{name}"), u=run.u, y=run.y, schedule=run.schedule)
