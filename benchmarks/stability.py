"""A stability chart, and a Lyapunov exponent beside jitcdde's."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jitcdde import jitcdde_lyap, t, y
from reactor_by_jitcdde import build
from timing import duration, once, print_table, race

import delayjax as dj
from tests.stability.models import TWO_STATES, MackeyGlass

HORIZON, PUBLISHED, ITS_ERROR = 200_000, 0.00519, 3e-5
HISTORIES = np.linspace(0.5, 1.3, 12)


class Setting(NamedTuple):
    exponent: Callable
    tolerance: float
    mean: float
    error: float


def by_jitcdde():
    """With the same 29 batches, and a tangent that is rescaled only every 500 time units."""
    old = y(0, t - 17)
    solver = build(jitcdde_lyap([0.2 * old / (1 + old**10) - 0.1 * y(0)], n_lyap=1, verbose=False))

    def exponent(tolerance, history):
        solver.purge_past()
        solver.constant_past([history])
        solver.set_integration_parameters(rtol=tolerance, atol=tolerance / 100)
        solver.step_on_discontinuities()
        times = np.linspace(0, HORIZON, 32 * 12 + 1)[1:]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rates, spans = np.array([np.hstack(solver.integrate(time)[1:]) for time in times]).T
        batches = (rates * spans).reshape(32, -1).sum(1)[3:] / spans.reshape(32, -1).sum(1)[3:]
        return batches.mean(), batches.std(ddof=1) / 29**0.5

    return exponent


def by_delayjax(tolerance, history):
    model = MackeyGlass(history=float(history))
    found = dj.stability.lyapunov(model, HORIZON, rtol=tolerance, atol=tolerance / 100)
    return float(found.exponents[0]), float(found.stderr[0])


def loosest(exponent):
    """The first tolerance at which the runs show no bias; their mean, and one's standard error."""
    for tolerance in 10 ** -np.arange(2, 7, 0.5):
        values, errors = np.transpose([exponent(tolerance, history) for history in HISTORIES])
        error = np.sqrt(np.mean(errors**2))
        unbiased = abs(values.mean() - PUBLISHED) < 2 * np.hypot(
            error / values.size**0.5, ITS_ERROR
        )
        if unbiased and error < 1.2e-4:
            return Setting(exponent, tolerance, values.mean(), error)
    raise RuntimeError("No tolerance finds the exponent.")


def main():
    grid = {"d[0]": np.linspace(0.1, 10, 100), "b[0,1,1]": np.linspace(-2, 1, 100)}
    cold, warm = (once(lambda: dj.stability.chart(TWO_STATES, grid).abscissa) for _ in range(2))
    rows = [["A chart of 100 by 100, two states", f"{duration(warm)} ({duration(cold)} cold)", ""]]
    runs = {"`lyapunov`": loosest(by_delayjax), "jitcdde": loosest(by_jitcdde())}
    times = race(*(partial(run.exponent, run.tolerance, 1.2) for run in runs.values()), budget=5)
    # The variance falls in proportion to the time spent.
    costs = [time * run.error**2 for time, run in zip(times, runs.values(), strict=True)]
    for (name, run), time, cost in zip(runs.items(), times, costs, strict=True):
        title = f"The exponent by {name}, at a tolerance of {run.tolerance:.0e}"
        warm = f"{duration(time)} ({cost / costs[0]:.1f}x at equal error)"
        rows.append([title, warm, f"{run.mean:.5f} ± {run.error:.6f}"])
    print_table("Stability", ["Work", "Warm", "Result"], rows)
