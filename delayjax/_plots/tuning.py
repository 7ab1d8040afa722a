"""The figure of `linear.Tuning`."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .figures import panel_grid
from .options import PlotOptions, set_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class LoopResponse(NamedTuple):
    """A closed loop's departures from rest, after a unit step at time 0."""

    ts: np.ndarray
    output: np.ndarray
    move: np.ndarray
    """Of the controller's output."""


def _draw_curve(panel: "Axes", ts: np.ndarray, values: np.ndarray, options: PlotOptions) -> None:
    """A response, from rest a little before the step, so that a jump at the step shows."""
    options.set_scales(panel)
    if not options.log_x:
        ts = np.append([-0.03 * ts[-1], 0], ts)
        values = np.append([0, 0], values)
    if options.log_y:
        # Round-off in the dead time would stretch the axis over many empty decades.
        sizes = abs(values)
        values = np.where(sizes > 1e-4 * sizes.max(), sizes, np.nan)
    panel.plot(ts, values)


def _label_curve(panel: "Axes", given: str | None, quantity: str, options: PlotOptions) -> None:
    set_label(panel, "y", given, f"size of {quantity}" if options.log_y else quantity)


def tuning_figure(
    setpoint: LoopResponse, load: LoopResponse, title: str, options: PlotOptions
) -> "Figure":
    """A column for each step, with the output above the controller's move."""
    labels = options.ylabels(["output", "controller"])
    axes = options.given_axes()
    if not axes:
        figure, grid = panel_grid(2, 2, height=6.4, sharex="col")
        figure.suptitle(title)
        axes = grid.ravel().tolist()

    # A user may give fewer than four axes. Those are filled in this order.
    responses = [setpoint, load]
    headings = ["Unit step in the set point", "Unit load at the plant's input"]
    for panel, response, heading in zip(axes[:2], responses, headings, strict=False):
        _draw_curve(panel, response.ts, response.output, options)
        _label_curve(panel, labels.get("output"), "output", options)
        if options.ax is not None:
            set_label(panel, "x", options.xlabel, "time")
        panel.set_title(panel.get_title() or heading)

        target = 1.0 if response is setpoint else 0.0
        if target > 0 or not options.log_y:
            panel.axhline(target, color="0.5", lw=0.8, ls="--", zorder=1)

    for panel, response in zip(axes[2:], responses, strict=False):
        _draw_curve(panel, response.ts, response.move, options)
        _label_curve(panel, labels.get("controller"), "controller's move", options)
        set_label(panel, "x", options.xlabel, "time")
    return options.finish(axes[0])
