"""The figure of `multimodel.Fit`."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Array

from .figures import DATA_COLOUR, panel_grid
from .measurements import suit_log_axis
from .options import PlotOptions, set_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class BlendedRecord(NamedTuple):
    """A blend of local models on one record."""

    measured: Array
    simulated: Array
    weights: dict[float, Array]
    """For each operating point, its model's weight at each sample."""
    delays: Array
    delay_posterior: Array


def _blend_grid(blended: BlendedRecord, options: PlotOptions) -> "Axes":
    """A new figure with the weights and the posterior, and its empty panel for the simulation."""
    _, axes = panel_grid(2, 2, height=6.0, width_ratios=[3, 1])
    simulation_panel, posterior_panel = axes[0]
    weight_panel, legend_panel = axes[1]

    lines = []
    for centre, weights in blended.weights.items():
        lines += weight_panel.plot(weights, lw=1, label=f"{centre:g}")
    set_label(weight_panel, "x", options.xlabel, "sample")
    weight_panel.set(ylabel="weight", xscale="log" if options.log_x else "linear")
    legend_panel.axis("off")
    legend_panel.legend(handles=lines, title="operating point", loc="center left")

    posterior_panel.bar(blended.delays, blended.delay_posterior)
    posterior_panel.set(xlabel="delay in samples", ylabel="probability")
    posterior_panel.locator_params(axis="x", integer=True)
    return simulation_panel


def multimodel_figure(blended: BlendedRecord, options: PlotOptions) -> "Figure":
    """A free simulation; in a new figure also the models' weights and the delay's posterior."""
    label = options.ylabel_for("output")
    given = options.axes_for(1, "the simulation")
    panel = given[0] if given else _blend_grid(blended, options)

    options.set_scales(panel)
    panel.plot(blended.measured, "o", color=DATA_COLOUR, markersize=1.5, label="measured")
    panel.plot(blended.simulated, color=None if given else "C1", lw=1, label="simulated")
    suit_log_axis(panel, [np.asarray(blended.measured)])

    set_label(panel, "y", label, "output")
    if given:
        set_label(panel, "x", options.xlabel, "sample")
    panel.legend()
    return options.finish(panel)
