"""From a fit or a sweep to the curves that `_plots` draws over the measurements."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import _plots as plots
from .._jax.arrays import columns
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
    """One experiment's fitted model, as a line in a plot."""

    experiment: int
    label: str
    course: Callable[[np.ndarray, int], Course]
    """At given times, in a given experiment."""
    first_time: Callable[[int], float]
    """Where the line begins in an experiment."""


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
    names = subjects.labels(problem.parameters)
    is_chosen = selection is not None
    chosen = subjects.select(problem.parameters, selection) if is_chosen else problem.experiments
    curves = [curve._replace(experiment=k) for k in chosen]
    apart = is_chosen or subjects.are_shown_apart(problem.parameters)
    if len(curves) == 1:
        title = f"{title}: {names[chosen[0]]}" if apart else title
        return plot_curves(problem, curves, title, options)

    n_outputs = _count_outputs(problem, curves[0])
    given_axes = options.given_axes()
    if given_axes:
        apart = len(given_axes) > n_outputs
    if not apart:
        labelled = [curve._replace(label=names[curve.experiment]) for curve in curves]
        return plot_curves(problem, labelled, title, options)

    most = _MOST_PANELS // min(n_outputs, plots.MAX_PANELS)
    if not (is_chosen or given_axes) and len(curves) > most:
        title += f"\n(the first {most} of {len(curves)} experiments; choose with experiments=)"
        curves = curves[:most]
    traces = {names[curve.experiment]: _traces(problem, curve) for curve in curves}
    return plots.subjects_figure(traces, title, options)


def _count_outputs(problem: FitProblem, curve: Curve) -> int:
    values = problem.datas[curve.experiment]._samples().ys
    return len(_traces(problem, curve)) if values is None else values.shape[1]


def _dense_times(problem: FitProblem, curve: Curve, ts: np.ndarray) -> np.ndarray:
    longest = problem.common_shape.n_times
    n_points = int(np.clip(2 * longest, _CURVE_POINTS, 10 * _CURVE_POINTS))
    # With equally many times in all, the experiments are solved by one compiled program.
    n_points += longest - ts.size
    return np.linspace(curve.first_time(curve.experiment), ts.max(), n_points)


def _traces(problem: FitProblem, curve: Curve) -> dict[str, plots.FittedOutput]:
    """For each output, its measurements and the model's values: at their times, and densely."""
    samples = problem.datas[curve.experiment]._samples()
    ts = np.asarray(samples.ts)
    dense_ts = _dense_times(problem, curve, ts)
    course = curve.course(np.concatenate([ts, dense_ts]), curve.experiment)
    at_samples, dense = np.split(np.asarray(columns(course.ys)), [ts.size])
    edges = [np.asarray(columns(edge))[ts.size :] for edge in course.band or ()]

    def trace(k: int) -> plots.FittedOutput:
        band = (edges[0][:, k], edges[1][:, k]) if edges else None
        values = measured(samples, k)
        return plots.FittedOutput(
            curve.label, values, at_samples[:, k], dense_ts, dense[:, k], band
        )

    return {name: trace(k) for k, name in enumerate(panel_names(course.ys))}
