"""The figure of `linear.Fit`: the simulation, its residuals and the step responses."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .figures import MAX_PANELS, marker_size, panel_grid
from .measurements import suit_log_axis
from .options import PlotOptions, set_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D


class Identified(NamedTuple):
    """One output of a linear model."""

    name: str
    measured: np.ndarray
    simulated: np.ndarray
    residuals: np.ndarray
    autocorrelation: np.ndarray
    steps: dict[str, tuple[np.ndarray, np.ndarray]]
    """For each input, the times and the response to a unit step."""


class Delay(NamedTuple):
    """The dead time from one input to the first output."""

    input: int
    time: float


def _draw_close_up(
    panel: "Axes", ts: np.ndarray, u: np.ndarray, output: Identified, dead_time: float
) -> None:
    """The input's largest step, with the dead time after it shaded."""
    step = ts[np.argmax(abs(np.diff(u))) + 1] if np.ptp(u) else ts[0]
    reach = max(dead_time, 4 * float(np.median(np.diff(ts))))
    near = (ts >= step - reach) & (ts <= step + dead_time + 1.5 * reach)
    panel.axvspan(step, step + dead_time, color="0.88")
    panel.axvline(step, color="0.5", lw=0.7)
    panel.plot(
        ts[near], output.measured[near], "o", color="0.25", markersize=marker_size(near.sum())
    )
    panel.plot(ts[near], output.simulated[near], color="C1")
    panel.set_title(f"After the largest step: dead time {dead_time:.3g}", fontsize="medium")
    panel.ticklabel_format(useOffset=False)
    panel.locator_params(nbins=4)
    set_label(panel, "y", None, output.name)


def _plain_legend(panel: "Axes", lines: list["Line2D"], labels: list[str]) -> None:
    """A legend that shows a user's names as they are.

    Matplotlib reads `$` as mathematics and may drop a label that begins with an underscore, so the
    legend is made with placeholders whose text is then replaced.
    """
    for text, label in zip(
        panel.legend(lines, ["-"] * len(lines)).get_texts(), labels, strict=True
    ):
        text.set(text=label, parse_math=False)


def _draw_simulation(
    panel: "Axes", ts: np.ndarray, output: Identified, options: PlotOptions
) -> None:
    options.set_scales(panel)
    panel.plot(
        ts, output.measured, "o", color="0.25", markersize=marker_size(ts.size), label="measured"
    )
    panel.plot(ts, output.simulated, color="C1" if options.ax is None else None, label="simulated")
    suit_log_axis(panel, [output.measured])
    panel.legend()


def _draw_checks(axes: np.ndarray, ts: np.ndarray, output: Identified, xlabel: str | None) -> None:
    (_, step), (errors, correlation) = axes
    size = marker_size(ts.size)
    lags = np.arange(1, output.autocorrelation.size + 1)
    errors.plot(ts, output.residuals, "o", markersize=size)
    errors.axhline(0, color="grey", lw=0.7)
    errors.set_ylabel("residual")
    lines = [step.plot(*curve)[0] for curve in output.steps.values()]
    _plain_legend(step, lines, list(output.steps))
    set_label(step, "x", xlabel, "time")
    step.set_ylabel("response to a unit step")
    # White noise stays within this band at 95% of the lags.
    limit = 1.96 / np.isfinite(output.residuals).sum() ** 0.5
    correlation.axhspan(-limit, limit, color="0.85")
    correlation.bar(lags, output.autocorrelation, 0.5)
    correlation.set(xlabel="lag in samples", ylabel="autocorrelation", xticks=lags[4::5])


def _diagnostic_grid(
    ts: np.ndarray,
    inputs: list[tuple[str, np.ndarray]],
    outputs: list[Identified],
    options: PlotOptions,
    delay: Delay | None,
) -> list["Axes"]:
    """A new figure with everything but the simulations, and the empty panels for those."""
    count = len(outputs)
    _, axes = panel_grid(
        2 * count + 1,
        2,
        4.2 * count + 2.6,
        height_ratios=[2, 1] * count + [1.6],
        width_ratios=[2, 1],
    )
    for index, output in enumerate(outputs):
        _draw_checks(axes[2 * index : 2 * index + 2], ts, output, options.xlabel)
    lines = [axes[-1, 0].step(ts, values, where="post")[0] for _, values in inputs]
    _plain_legend(axes[-1, 0], lines, [name for name, _ in inputs])
    set_label(axes[-1, 0], "x", options.xlabel, "time")
    axes[-1, 0].set_ylabel("input")
    if delay is None:
        axes[-1, 1].remove()
    else:
        _draw_close_up(axes[-1, 1], ts, inputs[delay.input][1], outputs[0], delay.time)
        set_label(axes[-1, 1], "x", options.xlabel, "time")
    for panel in axes[:, 0] if options.log_x else []:
        panel.set_xscale("log")
    return axes[:-1:2, 0].tolist()


def identification_figure(
    ts: np.ndarray,
    inputs: list[tuple[str, np.ndarray]],
    outputs: list[Identified],
    options: PlotOptions,
    caption: str = "",
    delay: Delay | None = None,
) -> "Figure":
    """Each output's fit; in a new figure also its residuals and step responses, and the inputs."""
    names = [output.name for output in outputs]
    labels = options.ylabels(names)
    given = options.axes_for(len(names), f"one for each of {names}")
    panels = given or _diagnostic_grid(ts, inputs, outputs[:MAX_PANELS], options, delay)
    if caption and not given:
        panels[0].figure.suptitle(caption, parse_math=False)
    for panel, output in zip(panels, outputs, strict=False):
        _draw_simulation(panel, ts, output, options)
        set_label(panel, "y", labels.get(output.name), output.name)
        if given:
            set_label(panel, "x", options.xlabel, "time")
    return options.finish(panels[0])
