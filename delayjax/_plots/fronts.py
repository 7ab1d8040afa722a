"""The figure of a `Sweep`: the trade-off between the error's mean and its variance."""

from typing import TYPE_CHECKING

import numpy as np

from .figures import MAX_PANELS, panel_grid
from .options import PlotOptions, set_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _front_grid(parameters: int) -> tuple["Axes", list["Axes"]]:
    """A new figure's panel for the front, and the column of small ones beside it."""
    figure, axes = panel_grid(parameters, 2, sharex="col")
    front = figure.add_subplot(axes[0, 0].get_gridspec()[:, 0])
    for unused in axes[:, 0]:
        unused.remove()
    return front, axes[:, 1].tolist()


def front_figure(
    name: str,
    values: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    converged: np.ndarray,
    params: dict[str, np.ndarray],
    options: PlotOptions,
) -> "Figure":
    """Variance against mean; in a new figure also the first parameters against the `values`."""
    ylabel = options.ylabel_for("variance")
    if options.ax is None:
        front, parameter_panels = _front_grid(min(len(params), MAX_PANELS))
    else:
        front = options.single_panel()
        parameter_panels = []

    dot_area = 24 if values.size < 60 else 4
    shown = values[converged]
    options.set_scales(front)
    dots = front.scatter(mean[converged], variance[converged], s=dot_area, c=shown)
    front.figure.colorbar(dots, label=name)
    if not converged.all():
        front.plot(mean[~converged], variance[~converged], "rx", label="not converged")
        front.legend()
    set_label(front, "x", options.xlabel, "mean of the squared error")
    set_label(front, "y", ylabel, "variance of the squared error")

    for panel, (label, estimates) in zip(parameter_panels, params.items(), strict=False):
        panel.scatter(shown, estimates[converged], s=dot_area / 2, c=shown)
        panel.set_ylabel(label, parse_math=False)
    if parameter_panels:
        parameter_panels[-1].set_xlabel(name)
    return options.finish(front)
