"""The figures of a `Profile` and of a `Band`."""

from typing import TYPE_CHECKING

import numpy as np

from .figures import DATA_COLOUR, MAX_PANELS, panel_grid
from .measurements import MeasuredOutput, draw_measured, legend_entries, suit_log_axis
from .options import PlotOptions, set_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def profile_figure(
    name: str,
    values: np.ndarray,
    costs: np.ndarray,
    threshold: float,
    interval: tuple[float, float],
    title: str,
    options: PlotOptions,
) -> "Figure":
    """The least cost against one parameter, with the range in which it is below the threshold."""
    label = options.ylabel_for("cost")
    panel = options.single_panel()
    low, high = np.clip(interval, values[0], values[-1])

    options.set_scales(panel)
    panel.plot(values, costs, ".-", label="least cost")
    panel.axhline(threshold, color="C1", ls="--", label="threshold")
    panel.axvspan(low, high, color="C0", alpha=0.12, label="interval")

    set_label(panel, "x", options.xlabel, name)
    set_label(panel, "y", label, "cost")
    if options.ax is None:
        panel.set_title(title, parse_math=False, fontsize="medium")
    panel.legend()
    return options.finish(panel)


def _draw_bands(panel: "Axes", ts: np.ndarray, curves: np.ndarray) -> None:
    output, low, high, sample_low, sample_high = curves
    (line,) = panel.plot(ts, output)
    shade = {"color": line.get_color(), "lw": 0}
    panel.fill_between(ts, sample_low, sample_high, alpha=0.15, label="a new measurement", **shade)
    panel.fill_between(ts, low, high, alpha=0.4, label="the true output", **shade)


def band_figure(
    ts: np.ndarray, outputs: dict[str, tuple[np.ndarray, MeasuredOutput]], options: PlotOptions
) -> "Figure":
    """A panel for each output, with its confidence band and its prediction band.

    An entry of `outputs` is five stacked curves at `ts`, and the measurements. The curves are the
    output, its confidence limits, and the limits for a new measurement.
    """
    names = list(outputs)
    labels = options.ylabels(names)
    panels = options.axes_for(len(names), f"one for each of {names}")
    if not panels:
        _, axes = panel_grid(1, min(len(names), MAX_PANELS))
        panels = axes[0].tolist()

    for panel, name in zip(panels, names, strict=False):
        curves, measured = outputs[name]
        options.set_scales(panel)
        _draw_bands(panel, ts, curves)
        # The wider band stands for the errors, so the dots have no bars.
        draw_measured(panel, measured._replace(sigma=None), DATA_COLOUR, "measured")
        suit_log_axis(panel, [measured.values])
        set_label(panel, "x", options.xlabel, "time")
        set_label(panel, "y", labels.get(name), name)

    panels[0].legend(*legend_entries(panels))
    return options.finish(panels[0])
