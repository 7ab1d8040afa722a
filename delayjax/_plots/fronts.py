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
    ylabel = options.ylabels(["variance"]).get("variance")
    given = options.axes_for(1, "the front")
    front, beside = (given[0], []) if given else _front_grid(min(len(params), MAX_PANELS))
    good = converged
    size = 24 if values.size < 60 else 4
    options.set_scales(front)
    front.figure.colorbar(front.scatter(mean[good], variance[good], size, values[good]), label=name)
    if not good.all():
        front.plot(mean[~good], variance[~good], "rx", label="not converged")
        front.legend()
    set_label(front, "x", options.xlabel, "mean of the squared error")
    set_label(front, "y", ylabel, "variance of the squared error")
    for panel, (label, estimates) in zip(beside, params.items(), strict=False):
        panel.scatter(values[good], estimates[good], size / 2, values[good])
        panel.set_ylabel(label, parse_math=False)
    if beside:
        beside[-1].set_xlabel(name)
    return options.finish(front)
