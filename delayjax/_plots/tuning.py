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


def _draw(panel: "Axes", ts: np.ndarray, values: np.ndarray, options: PlotOptions) -> None:
    """A response, from rest a little before the step, so that a jump at the step shows."""
    options.set_scales(panel)
    if not options.log_x:
        ts = np.append([-0.03 * ts[-1], 0], ts)
        values = np.append([0, 0], values)
    if options.log_y:
        # Round-off in the dead time would stretch the axis over many empty decades.
        values = np.where(abs(values) > 1e-4 * abs(values).max(), abs(values), np.nan)
    panel.plot(ts, values)


def tuning_figure(
    setpoint: LoopResponse, load: LoopResponse, title: str, options: PlotOptions
) -> "Figure":
    """A column for each step, with the output above the controller's move."""
    labels = options.ylabels(["output", "controller"])
    axes = options.given_axes()
    if not axes:
        figure, grid = panel_grid(2, 2, 6.4, sharex="col")
        figure.suptitle(title)
        axes = grid.ravel().tolist()
    steps = [("Unit step in the set point", setpoint), ("Unit load at the plant's input", load)]
    for index, panel in enumerate(axes[:4]):
        is_move = index >= 2
        heading, response = steps[index % 2]
        _draw(panel, response.ts, response.move if is_move else response.output, options)
        name, default = ("controller", "controller's move") if is_move else ("output", "output")
        set_label(panel, "y", labels.get(name), f"size of {default}" if options.log_y else default)
        if is_move or options.ax is not None:
            set_label(panel, "x", options.xlabel, "time")
        if not is_move:
            panel.set_title(panel.get_title() or heading)
            if response is setpoint or not options.log_y:
                panel.axhline(float(response is setpoint), color="0.5", lw=0.8, ls="--", zorder=1)
    return options.finish(axes[0])
