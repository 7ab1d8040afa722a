"""What all figures share: a grid of panels, and saving. Also a figure of plain curves."""

import os
from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Literal

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Path = str | PathLike[str] | None
"""Where to save a figure; None leaves it open in pyplot."""

MAX_PANELS = 6
"""More outputs or parameters than this would be too small to read, so the rest are left out."""

DATA_COLOUR = "0.25"
"""Dark grey, for measurements that belong to no one curve."""


def panel_grid(
    rows: int,
    columns: int,
    height: float = 4.8,
    *,
    sharex: bool | Literal["col"] = False,
    height_ratios: Sequence[float] | None = None,
    width_ratios: Sequence[float] | None = None,
) -> tuple["Figure", np.ndarray]:
    """A new figure, `height` inches high, and its `Axes` in an array of shape (rows, columns)."""
    from matplotlib import pyplot

    # One or two columns get matplotlib's default width each; more shrink, down to 4 inches.
    width = min(6.4 * columns, max(12.8, 4.0 * columns))
    return pyplot.subplots(
        rows,
        columns,
        figsize=(width, height),
        squeeze=False,
        layout="constrained",
        sharex=sharex,
        height_ratios=height_ratios,
        width_ratios=width_ratios,
    )


def added_row(figure: "Figure", columns: int, title: str, height: float = 3.4) -> list["Axes"]:
    """New panels under a title, below all that a figure has. It grows by `height` inches."""
    total_height = figure.get_figheight() + height
    figure.set_figheight(total_height)

    # From here on, lengths are fractions of the figure. The layout engine keeps out of the new row.
    row_height = height / total_height
    column_width = 1 / columns
    figure.set_layout_engine("constrained", rect=(0, row_height, 1, 1 - row_height))
    figure.text(0.5, 0.96 * row_height, title, ha="center", va="top", size="large")

    panels = []
    for column in range(columns):
        left = column * column_width + 0.06
        bottom = 0.16 * row_height
        panels.append(figure.add_axes((left, bottom, column_width - 0.08, 0.54 * row_height)))
    return panels


def marker_size(samples: int) -> int:
    """The size of dots for measurements: small where there are so many that they would merge."""
    return 3 if samples < 400 else 1


def check_figure_path(path: PathLike[str]) -> None:
    """Raise if a figure can't be saved there, before the work that it will show."""
    from matplotlib.backend_bases import FigureCanvasBase

    folder = os.path.dirname(path) or "."
    _, extension = os.path.splitext(path)
    file_type = extension.removeprefix(".").lower()
    if file_type not in FigureCanvasBase.get_supported_filetypes() or os.path.isdir(path):
        raise ValueError(f"A figure's name must end in .png, .pdf or .svg; got {path}.")
    if not os.path.isdir(folder):
        raise ValueError(f"There is no folder {folder} for the figure.")


def saved(figure: "Figure", path: Path) -> "Figure":
    """`figure`. If a path is given, it is saved there and closed, so that pyplot lets it go."""
    if path is not None:
        from matplotlib import pyplot

        figure.savefig(path, dpi=110)
        pyplot.close(figure)
    return figure


def curves_figure(
    x: np.ndarray, xlabel: str, panels: dict[str, dict[str, np.ndarray]], title: str, path: Path
) -> "Figure":
    """A panel for each quantity, with its labelled curves against `x`."""
    figure, axes = panel_grid(1, len(panels))
    for panel, (ylabel, curves) in zip(axes[0], panels.items(), strict=True):
        for label, curve in curves.items():
            panel.plot(x, curve, label=label)
        panel.set(xlabel=xlabel, ylabel=ylabel)
    axes[0, 0].legend()
    figure.suptitle(title)
    return saved(figure, path)
