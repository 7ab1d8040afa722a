"""The figures of `stability`: characteristic roots, and a chart over two parameters."""

from typing import TYPE_CHECKING

import numpy as np

from .options import PlotOptions, set_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def roots_figure(roots: np.ndarray, options: PlotOptions) -> "Figure":
    """The complex plane, with the unstable half shaded."""
    panel = options.single_panel()
    roots = roots[np.isfinite(roots)]
    panel.axhline(0, color="0.7", lw=0.7)
    panel.axvline(0, color="0.3", lw=0.9)
    panel.plot(np.real(roots), np.imag(roots), "x", markeredgewidth=1.6)

    # Some of the unstable half is in view even if all roots are far from it.
    left, right = panel.get_xlim()
    right = max(right, 0.15 * (right - left))
    panel.axvspan(0, right, color="C3", alpha=0.08, lw=0)
    panel.set_xlim(left, right)

    set_label(panel, "x", options.xlabel, "real part (growth rate)")
    set_label(panel, "y", None, "imaginary part (angular frequency)")
    return options.finish(panel)


def _colour_limit(magnitudes: np.ndarray) -> float:
    """The end of one side of the colour scale, which a few extreme points don't set."""
    return float(np.quantile(magnitudes, 0.95)) if magnitudes.size else 1.0


def chart_figure(
    grid: dict[str, np.ndarray], abscissa: np.ndarray, options: PlotOptions
) -> "Figure":
    """Blue where stable and red where not, with the boundary as a line."""
    from matplotlib.colors import TwoSlopeNorm

    panel = options.single_panel()
    x_name, y_name = grid
    x_order = np.argsort(grid[x_name])
    y_order = np.argsort(grid[y_name])
    x = grid[x_name][x_order]
    y = grid[y_name][y_order]
    z = np.ma.masked_invalid(abscissa[x_order][:, y_order].T)

    finite = z.compressed()
    stable = finite[finite < 0]
    unstable = finite[finite > 0]
    norm = TwoSlopeNorm(vcenter=0, vmin=-_colour_limit(-stable), vmax=_colour_limit(unstable))

    options.set_scales(panel)
    mesh = panel.pcolormesh(x, y, z, cmap="RdBu_r", norm=norm, rasterized=True)
    bar = panel.figure.colorbar(mesh, ax=panel, label="abscissa (stable below 0)", extend="both")
    bar.ax.set_yscale("linear")
    if min(z.shape) > 1 and stable.size and unstable.size:
        panel.contour(x, y, z, levels=[0], colors="black", linewidths=1.4)

    set_label(panel, "x", options.xlabel, x_name)
    set_label(panel, "y", options.ylabel_for(y_name), y_name)
    return options.finish(panel)
