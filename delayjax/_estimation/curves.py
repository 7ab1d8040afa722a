"""From a fit or a sweep to the curves that `_plots` draws over the measurements."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .. import _plots as plots
from .._jax.arrays import columns
from .._model.model import setting
from . import subjects
from .data.samples import Outputs
from .panels import measured, panel_names
from .problem import FitProblem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVE_POINTS = 1000
_MOST_PANELS = 36
"""Unless the user chooses the experiments, a figure ends here: more would be too small to read."""


class Course(NamedTuple):
    """A model's outputs, and the edges of their confidence band if they have one."""

    ys: Outputs
    band: tuple[Outputs, Outputs] | None = None


class Curve(NamedTuple):
    """One experiment's model with the fitted numbers `x`, as a line in a plot."""

    x: Float[Array, " p"]
    experiment: int
    label: str
    predict: Callable[[np.ndarray, int], Course | None] | None = None
    """The course at given times in an experiment. Where it gives none, the model is solved."""
    first_time: Callable[[int], float] | None = None
    """Where the line begins in an experiment; by default, at the model's start."""


def plot_curves(
    problem: FitProblem, curves: Sequence[Curve], title: str, options: plots.PlotOptions
) -> "Figure":
    """Draw the curves over their experiments' measurements, with panels for each output."""
    panels: dict[str, list[plots.FittedOutput]] = {}
    for curve in curves:
        for name, trace in _traces(problem, curve).items():
            panels.setdefault(name, []).append(trace)
    same_data = len({curve.experiment for curve in curves}) == 1
    return plots.fit_figure(panels, title, options, same_data)


def plot_experiments(
    problem: FitProblem,
    curve: Curve,
    selection: subjects.Selection | None,
    title: str,
    options: plots.PlotOptions,
) -> "Figure":
    """Draw `curve` for each chosen experiment: in panels of its own, or all in the same ones."""
    parameters = problem.parameters
    names = subjects.labels(problem.parameters)
    chosen = range(len(names)) if selection is None else subjects.select(parameters, selection)
    apart = selection is not None or subjects.are_shown_apart(parameters)
    if len(chosen) == 1:
        title += f": {names[chosen[0]]}" * apart
        return plot_curves(problem, [curve._replace(experiment=chosen[0])], title, options)
    outputs = _count_outputs(problem, curve._replace(experiment=chosen[0]))
    if given := options.given_axes():
        apart = len(given) > outputs
    if not apart:
        curves = [curve._replace(experiment=k, label=names[k]) for k in chosen]
        return plot_curves(problem, curves, title, options)
    most = _MOST_PANELS // min(outputs, plots.MAX_PANELS)
    if selection is None and not given and len(chosen) > most:
        title += f"\n(the first {most} of {len(chosen)} experiments; choose with experiments=)"
        chosen = chosen[:most]
    traces = {names[k]: _traces(problem, curve._replace(experiment=k)) for k in chosen}
    return plots.subjects_figure(traces, title, options)


def _count_outputs(problem: FitProblem, curve: Curve) -> int:
    values = problem.datas[curve.experiment]._samples().ys
    return len(_traces(problem, curve)) if values is None else values.shape[1]


def _traces(problem: FitProblem, curve: Curve) -> dict[str, plots.FittedOutput]:
    """For each output, its measurements and the model's values: at their times, and densely."""
    model = problem.model(curve.x, curve.experiment)
    samples = problem.datas[curve.experiment]._samples()
    ts = np.asarray(samples.ts)
    # With equally many times, all experiments are solved by one compiled program.
    longest = max(data.ts.size for data in problem.datas)
    points = max(_CURVE_POINTS, min(2 * longest, 10 * _CURVE_POINTS)) + longest - ts.size
    first = curve.first_time(curve.experiment) if curve.first_time else setting(model, "start_time")
    dense_ts = np.linspace(float(first), ts.max(), points)
    times = np.concatenate([ts, dense_ts])
    predicted = curve.predict and curve.predict(times, curve.experiment)
    course = predicted or Course(problem.outputs(model, times))
    fitted, dense = np.split(np.asarray(columns(course.ys)), [ts.size])
    edges = [np.asarray(columns(edge))[ts.size :] for edge in course.band or ()]

    def trace(k: int) -> plots.FittedOutput:
        band = (edges[0][:, k], edges[1][:, k]) if edges else None
        own = measured(samples, k)
        return plots.FittedOutput(curve.label, own, fitted[:, k], dense_ts, dense[:, k], band)

    return {name: trace(k) for k, name in enumerate(panel_names(course.ys))}
