"""The figure of `linear.Fit`: the simulation, its residuals and the step responses."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .figures import DATA_COLOUR, MAX_PANELS, marker_size, panel_grid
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
    step_time = ts[np.argmax(abs(np.diff(u))) + 1] if np.ptp(u) else ts[0]
    response_time = step_time + dead_time
    margin = max(dead_time, 4 * float(np.median(np.diff(ts))))
    shown = (ts >= step_time - margin) & (ts <= response_time + 1.5 * margin)

    panel.axvspan(step_time, response_time, color="0.88")
    panel.axvline(step_time, color="0.5", lw=0.7)
    size = marker_size(shown.sum())
    panel.plot(ts[shown], output.measured[shown], "o", color=DATA_COLOUR, markersize=size)
    panel.plot(ts[shown], output.simulated[shown], color="C1")

    panel.set_title(f"After the largest step: dead time {dead_time:.3g}", fontsize="medium")
    panel.ticklabel_format(useOffset=False)
    panel.locator_params(nbins=4)
    set_label(panel, "y", None, output.name)


def _plain_legend(panel: "Axes", lines: list["Line2D"], labels: list[str]) -> None:
    """A legend that shows a user's names as they are.

    Matplotlib reads `$` as mathematics and may drop a label that begins with an underscore, so the
    legend is made with placeholders whose text is then replaced.
    """
    legend = panel.legend(lines, ["-"] * len(lines))
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def _draw_simulation(
    panel: "Axes", ts: np.ndarray, output: Identified, options: PlotOptions
) -> None:
    options.set_scales(panel)
    size = marker_size(ts.size)
    panel.plot(ts, output.measured, "o", color=DATA_COLOUR, markersize=size, label="measured")
    # A user's axes choose the colour, so that a second fit drawn into them gets another.
    colour = "C1" if options.ax is None else None
    panel.plot(ts, output.simulated, color=colour, label="simulated")
    suit_log_axis(panel, [output.measured])
    panel.legend()


def _draw_residuals(panel: "Axes", ts: np.ndarray, output: Identified) -> None:
    panel.plot(ts, output.residuals, "o", markersize=marker_size(ts.size))
    panel.axhline(0, color="grey", lw=0.7)
    panel.set_ylabel("residual")


def _draw_step_responses(panel: "Axes", output: Identified, xlabel: str | None) -> None:
    lines = []
    for ts, response in output.steps.values():
        lines += panel.plot(ts, response)
    _plain_legend(panel, lines, list(output.steps))
    set_label(panel, "x", xlabel, "time")
    panel.set_ylabel("response to a unit step")


def _draw_autocorrelation(panel: "Axes", output: Identified) -> None:
    # White noise stays within this band at 95% of the lags.
    limit = 1.96 / np.isfinite(output.residuals).sum() ** 0.5
    panel.axhspan(-limit, limit, color="0.85")

    lags = np.arange(1, output.autocorrelation.size + 1)
    panel.bar(lags, output.autocorrelation, width=0.5)
    panel.set(xlabel="lag in samples", ylabel="autocorrelation", xticks=lags[4::5])


def _draw_inputs(
    panel: "Axes", ts: np.ndarray, inputs: list[tuple[str, np.ndarray]], xlabel: str | None
) -> None:
    lines = []
    for _, values in inputs:
        lines += panel.step(ts, values, where="post")
    _plain_legend(panel, lines, [name for name, _ in inputs])
    set_label(panel, "x", xlabel, "time")
    panel.set_ylabel("input")


def _diagnostic_grid(
    ts: np.ndarray,
    inputs: list[tuple[str, np.ndarray]],
    outputs: list[Identified],
    options: PlotOptions,
    delay: Delay | None,
) -> list["Axes"]:
    """A new figure with everything but the simulations, and the empty panels for those."""
    # Each output has two rows, and the inputs have the last.
    count = len(outputs)
    _, axes = panel_grid(
        rows=2 * count + 1,
        columns=2,
        height=4.2 * count + 2.6,
        height_ratios=[2, 1] * count + [1.6],
        width_ratios=[2, 1],
    )

    simulation_panels = []
    for index, output in enumerate(outputs):
        simulation_panel, step_panel = axes[2 * index]
        residual_panel, correlation_panel = axes[2 * index + 1]
        simulation_panels.append(simulation_panel)
        _draw_residuals(residual_panel, ts, output)
        _draw_step_responses(step_panel, output, options.xlabel)
        _draw_autocorrelation(correlation_panel, output)

    input_panel, close_up_panel = axes[-1]
    _draw_inputs(input_panel, ts, inputs, options.xlabel)
    if delay is None:
        close_up_panel.remove()
    else:
        _, u = inputs[delay.input]
        _draw_close_up(close_up_panel, ts, u, outputs[0], delay.time)
        set_label(close_up_panel, "x", options.xlabel, "time")

    if options.log_x:
        for panel in axes[:, 0]:
            panel.set_xscale("log")
    return simulation_panels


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
