"""The figures of `stability`: characteristic roots, and a chart over two parameters."""

from typing import TYPE_CHECKING

import numpy as np

from .figures import panel_grid
from .options import PlotOptions, set_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _one_panel(options: PlotOptions) -> "Axes":
    return (options.given_axes() or panel_grid(1, 1)[1][0])[0]


def roots_figure(roots: np.ndarray, options: PlotOptions) -> "Figure":
    """The complex plane, with the unstable half shaded."""
    panel = _one_panel(options)
    roots = roots[np.isfinite(roots)]
    panel.axhline(0, color="0.7", lw=0.7)
    panel.axvline(0, color="0.3", lw=0.9)
    panel.plot(np.real(roots), np.imag(roots), "x", markeredgewidth=1.6)
    left, right = panel.get_xlim()
    right = max(right, 0.15 * (right - left))
    panel.axvspan(0, right, color="C3", alpha=0.08, lw=0)
    panel.set_xlim(left, right)
    set_label(panel, "x", options.xlabel, "real part (growth rate)")
    set_label(panel, "y", None, "imaginary part (angular frequency)")
    return options.finish(panel)


def chart_figure(
    grid: dict[str, np.ndarray], abscissa: np.ndarray, options: PlotOptions
) -> "Figure":
    """Blue where stable and red where not, with the boundary as a line."""
    from matplotlib.colors import TwoSlopeNorm

    panel = _one_panel(options)
    first, second = grid
    across, up = (np.argsort(values) for values in grid.values())
    x = grid[first][across]
    y = grid[second][up]
    z = np.ma.masked_invalid(abscissa[across][:, up].T)
    # Each side has its own scale, which a few extreme points don't set.
    sides = (abs(z.compressed()[sign * z.compressed() > 0]) for sign in (-1, 1))
    low, high = (float(np.quantile(side, 0.95)) if side.size else 1.0 for side in sides)
    options.set_scales(panel)
    mesh = panel.pcolormesh(
        x, y, z, cmap="RdBu_r", norm=TwoSlopeNorm(0, -low, high), rasterized=True
    )
    bar = panel.figure.colorbar(mesh, ax=panel, label="abscissa (stable below 0)", extend="both")
    bar.ax.set_yscale("linear")
    if min(z.shape) > 1 and (z < 0).any() and (z > 0).any():
        panel.contour(x, y, z, [0], colors="black", linewidths=1.4)
    set_label(panel, "x", options.xlabel, first)
    set_label(panel, "y", options.ylabels([second]).get(second), second)
    return options.finish(panel)
