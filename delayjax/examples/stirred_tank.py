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
_SETTLING = 30.0  # minutes before the record, in which the tank comes to rest

# The valve: flow(k) = pole * flow(k-1) + gain * set point(k-1) + noise
_VALVE_POLE = 0.2
_VALVE_GAIN = 0.8
_READING_VARIANCE = 0.2

_NOISE_SHARE = 0.02
"""The variance of the concentration's noise, as a share of the concentration's own."""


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
        concentration_slope = 1 - concentration - rate
        temperature_slope = 200 * rate + (1 + cooling) * (350 - temperature)
        return jnp.array([concentration_slope, temperature_slope])

    def output(self, t: Array, x: Array, ctx: Context) -> Float[Array, ""]:
        return x[0]


class TankRun(NamedTuple):
    """The coolant's flow, the measured concentration, noisy readings of the flow, and the truth."""

    u: np.ndarray
    y: np.ndarray
    schedule: multimodel.Readings
    clean: np.ndarray


Run = TankRun
"""Another public name for it."""


def simulated_run(
    seed: int = 0, levels: Sequence[float] = OPERATING_POINTS, samples: int = 700, dt: float = 0.5
) -> TankRun:
    """The flow's set point steps through `levels`, plus or minus 1.5 for five samples at a time."""
    rng = np.random.default_rng(seed)
    index = np.arange(samples)
    ts = dt * index
    level = np.asarray(levels)[index * len(levels) // samples]
    excitation = rng.choice([-1.5, 1.5], samples)[index // 5]
    set_point = level + excitation

    flow = set_point.copy()
    for k in index[1:]:
        flow[k] = _VALVE_POLE * flow[k - 1] + _VALVE_GAIN * set_point[k - 1] + 0.1 * rng.normal()
    tank = StirredTank(Signal(ts, flow), sensor_delay=DELAY * dt)
    clean = np.asarray(solve(tank, ts).ys)

    flow_readings = flow + _READING_VARIANCE**0.5 * rng.normal(size=samples)
    measured = clean + _NOISE_SHARE**0.5 * clean.std() * rng.normal(size=samples)
    valve = multimodel.LinearSchedule(
        A=_VALVE_POLE,
        B=_VALVE_GAIN,
        C=1,
        process_covariance=0.01,
        reading_covariance=_READING_VARIANCE,
    )
    schedule = multimodel.Readings(flow_readings, valve, inputs=set_point)
    return TankRun(u=flow, y=measured, schedule=schedule, clean=clean)


def fit_run(run: TankRun, operating_points: Sequence[float] = OPERATING_POINTS) -> multimodel.Fit:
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


def simulation_error(fit: multimodel.Fit, run: TankRun) -> float:
    """The root mean square of a free simulation's distance from the true concentration."""
    errors = fit.simulate(run.u, run.schedule) - run.clean
    return float(np.sqrt(np.mean(errors**2)))


def demo(figure_path: Callable[[str], Path]) -> Iterator[str]:
    """Identify four local models, and validate them on their own data and on other flows."""
    yield "A simulated stirred tank, sampled every 0.5 min with 2% noise and a delay of 2 samples."
    runs = {"self": simulated_run(), "cross": simulated_run(seed=1000, levels=(99, 106))}
    local = fit_run(runs["self"])
    single = fit_run(runs["self"], operating_points=[101.5])
    yield str(local)

    rows = []
    for label, fit in [("four local models", local), ("one ARX", single)]:
        errors = [number(simulation_error(fit, run), 3) for run in runs.values()]
        rows.append([label, *errors])
    yield table(["simulation error (mol/L)", "self-validation", "cross-validation"], rows)

    for name, run in runs.items():
        local.plot(figure_path(f"stirred-tank-{name}"), u=run.u, y=run.y, schedule=run.schedule)
