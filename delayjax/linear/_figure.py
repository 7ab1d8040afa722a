"""The figure of a linear fit. This works out the series, and `_plots` draws them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .. import _plots as plots
from ._diagnostics import Validation, autocorrelation
from ._elements import Element
from ._models import Linear, Model, plant_paths
from ._prediction import simulate
from ._record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEP_SAMPLES = 400


def _step_response(element: Element, span: float) -> tuple[np.ndarray, np.ndarray]:
    """The times and the response to a unit step, until it has settled or twice `span` is over."""
    _, denominator = element.coefficients()
    poles = np.roots(np.asarray(denominator)).real
    # A pure integrator has no time constant, and gets a share of the record.
    settling_time = 5 * np.sum(-1 / poles[poles < 0]) or span / 4
    end = min(1.2 * float(element.dead_time) + settling_time, 2 * span)

    ts = np.linspace(0, end, _STEP_SAMPLES)
    step = Record(ts, np.ones(_STEP_SAMPLES), input_before=0)
    return ts, np.asarray(simulate(Model(element), step))[:, 0]


def fit_figure(
    model: Linear,
    record: Record,
    validation: Validation,
    options: plots.PlotOptions,
    *,
    inputs: Sequence[str] | None,
    outputs: Sequence[str] | None,
    caption: str,
) -> "Figure":
    """The model on its record. `inputs` and `outputs` are names for the axes."""
    outputs = outputs or [f"output {i}" for i in range(model.shape[0])]
    inputs = inputs or [f"input {j}" for j in range(model.shape[1])]
    paths = plant_paths(model)

    panels = []
    for i, (name, measured) in enumerate(zip(outputs, np.asarray(record.y).T, strict=True)):
        residuals = validation.residuals[:, i]
        steps = {
            inputs[path.column]: _step_response(path.element, np.ptp(record.ts))
            for path in paths
            if path.row == i
        }
        simulated = validation.simulated[:, i]
        correlations = autocorrelation(residuals)
        panels.append(plots.Identified(name, measured, simulated, residuals, correlations, steps))

    # The close-up of a dead time shows the first path to the first output.
    delay = None
    if paths and paths[0].row == 0:
        delay = plots.Delay(paths[0].column, float(paths[0].element.dead_time))

    input_series = list(zip(inputs, np.asarray(record.u).T, strict=True))
    return plots.identification_figure(record.ts, input_series, panels, options, caption, delay)
