"""The study of prediction-error criteria: a second-order plant with dead time, and a disturbance.

The paper's record was not published. This one is simulated from the same system.
"""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from .. import linear
from .._inference.report import number, table

HORIZONS = (1, 4, 8, 20, 40, 80, 100, 200)
_SAMPLE_TIME = 0.25
_SAMPLES_PER_LEVEL = 50
_HEADINGS = {
    "plant.gain": "gain",
    "plant.time_constants[0]": "slow lag",
    "plant.time_constants[1]": "fast lag",
    "plant.dead_time": "dead time",
    "disturbance.gain": "noise gain",
    "disturbance.time_constants[0]": "noise lag",
    "measurement_sd": "sensor sd",
}


def system() -> linear.Model:
    """The true system."""
    plant = linear.second_order(1, 3, 1, dead_time=5.2)
    disturbance = linear.first_order(0.2, 1)
    return linear.Model(plant, disturbance, measurement_sd=0.2)


def simulated_record(seed: int = 0, samples: int = 2000) -> linear.Record:
    """Samples every 0.25, of an input that takes a random sign for every 50 of them."""
    n_levels = samples // _SAMPLES_PER_LEVEL + 1
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], n_levels)
    u = np.repeat(signs, _SAMPLES_PER_LEVEL)[:samples]

    inputs_only = linear.Record(_SAMPLE_TIME, u, y=None, input_before=0)
    y = linear.simulate(system(), inputs_only, seed)
    return linear.Record(_SAMPLE_TIME, u, y, input_before=0)


def horizon_table(
    record: linear.Record,
    start: linear.Fit,
    kind: type[linear.LeastSquares | linear.Likelihood],
    multi_step: bool,
    horizons: Sequence[int] = HORIZONS,
) -> str:
    """The estimates for each horizon. Least squares can't find the sensor's noise, and holds it."""
    held = "measurement_sd" if kind is linear.LeastSquares else None
    free = {name: (1e-3, 100) for name in start.names if name != held}

    rows = []
    for horizon in horizons:
        criterion = kind(horizon, multi_step)
        fit = linear.fit(start.model, record, free, criterion=criterion, starts=1)
        values = (number(value, 4) for value in fit.params.values())
        remark = "" if fit.converged else "NOT CONVERGED"
        rows.append([str(horizon), *values, number(fit.cost), remark])

    headings = [_HEADINGS[name] for name in free]
    return table(["horizon", *headings, "cost", ""], rows)


def demo(figure_path: Callable[[str], Path]) -> Iterator[str]:
    """Identify the true structure and a simpler one, and compare the criteria."""
    yield "Simulated: gain 1, lags 3 and 1, dead time 5.2; noise gain 0.2, lag 1; sensor sd 0.2."
    record = simulated_record()

    # For each structure: its poles, its noise model, and the criteria to compare.
    structures = {
        "true": (2, "first-order", (linear.LeastSquares, linear.Likelihood)),
        "simplified": (1, "integrator", (linear.Likelihood,)),
    }
    for name, (poles, noise, kinds) in structures.items():
        start = linear.identify(record, poles=poles, noise=noise, offset=0)  # pyright: ignore
        yield f"The {name} structure. {start}"
        start.plot(figure_path(f"siso-{name}"))
        for kind in kinds:
            for multi_step in (False, True):
                leads = "multi-step" if multi_step else "single-step"
                title = f"The {name} structure by {kind.__name__}, {leads}"
                yield f"{title}\n{horizon_table(record, start, kind, multi_step)}"
