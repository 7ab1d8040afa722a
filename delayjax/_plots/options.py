"""What a user may ask of any plot: labels, logarithmic axes, their own axes, and a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias, cast

import numpy as np

from .figures import Path, panel_grid, saved

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Log = bool | Literal["x", "y", "xy"]
"""Which axes are logarithmic. True is the vertical one."""

Labels = str | Sequence[str] | Mapping[str, str] | None
"""One label for all outputs, one for each, or a dict of some by the outputs' names."""

Panels: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"
"""Existing axes to draw in."""


@dataclass(frozen=True)
class PlotOptions:
    """The arguments that all `plot` methods share."""

    path: Path = None
    xlabel: str | None = None
    ylabel: Labels = None
    log: Log = False
    ax: Panels = None

    def __post_init__(self) -> None:
        if self.log not in (False, True, "x", "y", "xy"):
            raise ValueError(f'log must be True, False, "x", "y" or "xy", got {self.log!r}.')
        if hasattr(self.path, "get_figure"):
            raise TypeError("A plot's first argument is a file's path. Give axes as ax=.")

    @property
    def log_x(self) -> bool:
        return self.log in ("x", "xy")

    @property
    def log_y(self) -> bool:
        return self.log in (True, "y", "xy")

    def given_axes(self) -> list["Axes"]:
        """The user's axes, row by row; none if the plot needs a figure of its own."""
        from matplotlib.axes import Axes

        if self.ax is None:
            return []
        axes = np.ravel(np.array(self.ax, object)).tolist()
        if not axes or not all(isinstance(one, Axes) for one in axes):
            raise TypeError(f"ax must be a matplotlib Axes, or a list of them; got {self.ax!r}.")
        return axes

    def axes_for(self, count: int, purpose: str) -> list["Axes"]:
        """`given_axes`, checked to be enough for `count` panels. Spare ones are left alone."""
        axes = self.given_axes()
        if 0 < len(axes) < count:
            raise ValueError(f"ax has {len(axes)} axes, but the plot needs {count}: {purpose}.")
        return axes[:count]

    def single_panel(self) -> "Axes":
        """The first of the user's axes, or else the only panel of a new figure."""
        given = self.given_axes()
        if given:
            return given[0]
        _, axes = panel_grid(1, 1)
        return axes[0, 0]

    def ylabel_for(self, name: str) -> str | None:
        """The user's label, if any, for a plot with one output."""
        return self.ylabels([name]).get(name)

    def ylabels(self, names: Sequence[str]) -> dict[str, str]:
        """The labels that the user has given to any of these outputs."""
        given = self.ylabel
        if given is None:
            return {}
        if isinstance(given, str):
            return dict.fromkeys(names, given)
        if isinstance(given, Mapping) and given.keys() <= set(names):
            return dict(given)
        if not isinstance(given, Mapping) and len(given) == len(names):
            return dict(zip(names, given, strict=True))
        raise ValueError(
            f"ylabel must be one label, or a list or dict of labels for {list(names)}; "
            f"got {given!r}."
        )

    def set_scales(self, panel: "Axes") -> None:
        """Make the chosen axes logarithmic. The others keep the scale that they have."""
        from .ticks import label_log_ticks

        if self.log_x:
            panel.set_xscale("log")
            label_log_ticks(panel.xaxis)
        if self.log_y:
            panel.set_yscale("log")
            label_log_ticks(panel.yaxis)

    def finish(self, panel: "Axes") -> "Figure":
        """The figure that holds `panel`, saved if there is a path. A user's own stays open."""
        # A subfigure's `figure` is the whole one, and so is a figure's.
        figure = cast("Figure", panel.figure.figure)
        if self.ax is None:
            return saved(figure, self.path)
        if self.path is not None:
            figure.savefig(self.path)
        return figure


def set_label(panel: "Axes", axis: Literal["x", "y"], given: str | None, default: str) -> None:
    """Label an axis. A `given` label may hold mathematics, and the `default` is a plain name.

    The default doesn't replace a label that a user's axes already have.
    """
    labelled = panel.xaxis if axis == "x" else panel.yaxis
    if given is not None:
        labelled.set_label_text(given, parse_math=True)
    elif not labelled.get_label_text():
        # Escaping, unlike parse_math=False, doesn't outlast this text when the user sets another.
        labelled.set_label_text(plain_text(default))


def plain_text(name: str) -> str:
    """A name that matplotlib won't read as mathematics."""
    return name.replace("$", r"\$")
