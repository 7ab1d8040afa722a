"""What is wrong with the start of a fit, in words that a user can act on."""

import jax
import numpy as np
from jaxtyping import Array

from .._jax.arrays import columns, on_host
from .._jax.programs import jit_with_static
from .._model.model import Model, overrides
from .data.samples import output_names
from .objectives.evaluation import Args, CostFunction, ExperimentCost
from .problem import FitProblem

_CALENDAR = 1000
"""Times from here on may be years, or a clock's."""


def far_from_start(problem: FitProblem, poor_fit: bool = False) -> str | None:
    """A hint if the data begins long after a start time that the user didn't set.

    A model may be meant to settle first. So until the fit has turned out poor, only times that
    look like a calendar's count.
    """
    for number, data in enumerate(problem.datas):
        model: Model = problem.parameters.frees[number].skeleton.fill(problem.model_arrays[number])
        if (ts := on_host(data.ts)) is None or overrides(model, "start_time"):
            continue
        first = float(np.min(ts))
        span = float(np.ptp(ts))
        if span > 0 and first > 5 * span and (first >= _CALENDAR or poor_fit):
            return (
                f"The data begins at time {first:.10g}, but the model starts at 0, and is solved "
                f"through all the time between. Give it the field `start_time: float = "
                f"{first:.10g}`, or subtract that from the times. If it is meant to settle first, "
                "set start_time to 0."
            )
    return None


@jit_with_static(1)
def _inspect(costs: CostFunction, args: Args, x: Array) -> list:
    return costs.map_groups(ExperimentCost.inspect, args, x)


def describe_non_finite(problem: FitProblem) -> str | None:
    """Where the cost or its gradient first isn't finite at the starting values, if that shows."""
    costs = problem.cost_function
    parameters = problem.parameters
    for group, found, stacked in zip(
        costs.groups, _inspect(costs, problem.args, problem.start), problem.args.groups, strict=True
    ):
        for place, number in enumerate(group.members):
            own = jax.tree.map(lambda leaf, place=place: np.asarray(leaf[place]), found)
            ts = stacked.samples.ts[place]
            ys = columns(own.ys)
            names = output_names(own.ys)
            whose = f" of {parameters.experiment_label(number)}" * (len(problem.datas) > 1)
            for row, column in _by_time(~np.isfinite(own.value_costs), ts)[:1]:
                value = ys[row, column]
                why = ", at which its measurement is impossible" * bool(np.isfinite(value))
                return f"{names[column]}{whose} is {value:g} at time {ts[row]:g}{why}"
            for row, column, by in _by_time(~np.isfinite(own.slopes), ts)[:1]:
                return (
                    f"the slope of {names[column]}{whose} by {group.free.labels[by]} is "
                    f"{own.slopes[row, column, by]:g} at time {ts[row]:g}"
                )
    return None


def _by_time(marked: np.ndarray, ts: Array) -> np.ndarray:
    places = np.argwhere(marked)
    return places[np.argsort(np.asarray(ts)[places[:, 0]], kind="stable")]
