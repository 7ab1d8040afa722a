"""What is wrong with the start of a fit, in words that a user can act on."""

import enum

import numpy as np
from jaxtyping import Bool, Float

from .._inference.findings import Finding
from .._jax.arrays import columns, on_host
from .._model.model import overrides
from .data.samples import output_names
from .parameters import ParameterLayout
from .predictors.interface import Linearised
from .problem import FitProblem

_CALENDAR = 1000
"""Times from here on may be years, or a clock's."""
_FAR = 5
"""Data is far from the start if it begins after this many times its own span."""


class StartKind(enum.StrEnum):
    FAR_FROM_START = enum.auto()


def far_from_start(problem: FitProblem, fit_is_poor: bool) -> Finding | None:
    """For data that begins long after a start time that the user didn't set.

    A model may be meant to settle first. So until the fit has turned out poor, only times that
    look like a calendar's count.
    """
    for experiment, data in enumerate(problem.datas):
        ts = on_host(data.ts)
        if ts is None:
            continue
        first = float(ts.min())
        span = float(ts.max()) - first
        is_suspect = 0 < _FAR * span < first and (first >= _CALENDAR or fit_is_poor)
        if is_suspect and not overrides(problem.given_model(experiment), "start_time"):
            return Finding(
                StartKind.FAR_FROM_START,
                "The data begins at time {first:.10g}, but the model starts at 0, and is solved "
                "through all the time between.",
                {"first": first},
                cure="Give it the field `start_time: float = {first:.10g}`, or subtract that from "
                "the times. If it is meant to settle first, set start_time to 0.",
            )
    return None


def _earliest(marked: Bool[np.ndarray, "times ..."], ts: np.ndarray) -> tuple[int, ...] | None:
    """The index of the marked entry that comes first in time."""
    places = np.argwhere(marked)
    return tuple(places[np.argmin(ts[places[:, 0]])]) if places.size else None


def describe_non_finite(
    parameters: ParameterLayout,
    experiment: int,
    ts: Float[np.ndarray, " times"],
    linearised: Linearised,
    value_costs: Float[np.ndarray, "times outputs"],
) -> str | None:
    """Where one experiment's cost, or else its Jacobian, first isn't finite."""
    names = output_names(linearised.ys)
    whose = f" of {parameters.experiment_label(experiment)}" if parameters.n_experiments > 1 else ""

    if place := _earliest(~np.isfinite(value_costs), ts):
        row, column = place
        value = columns(linearised.ys)[row, column]
        why = ", at which its measurement is impossible" if np.isfinite(value) else ""
        return f"{names[column]}{whose} is {value:g} at time {ts[row]:g}{why}"

    jacobian = linearised.jacobian()
    labels = parameters.frees[experiment].labels
    if place := _earliest(~np.isfinite(jacobian), ts):
        row, column, parameter = place
        slope = f"the slope of {names[column]}{whose} by {labels[parameter]}"
        return f"{slope} is {jacobian[place]:g} at time {ts[row]:g}"
    return None
