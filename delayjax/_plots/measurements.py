"""Measurements in a panel: dots, triangles for limits of detection, and a view that suits them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .figures import marker_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LIMIT_MARKERS = {-1: ("v", "below the limit"), 1: ("^", "above the limit")}


class MeasuredOutput(NamedTuple):
    """The samples of one output."""

    ts: np.ndarray
    values: np.ndarray
    sigma: np.ndarray | None
    censoring: np.ndarray
    """-1 where the value is a limit that the truth is below, 1 where it is above, otherwise 0."""

    @property
    def exact(self) -> np.ndarray:
        """The values, with NaN for limits."""
        return np.where(self.censoring == 0, self.values, np.nan)


def draw_dots(
    panel: "Axes", ts: np.ndarray, values: np.ndarray, sigma: np.ndarray | None, **style: str | None
) -> None:
    """Dots with error bars, unless all values are missing."""
    if np.isfinite(values).any():
        look: dict = {"fmt": "o", "markersize": marker_size(ts.size), "lw": 0.7, **style}
        panel.errorbar(ts, values, sigma, **look)


def draw_measured(panel: "Axes", measured: MeasuredOutput, colour: str, label: str | None) -> None:
    """Dots for measurements, and open triangles that point from each limit towards the truth."""
    draw_dots(panel, measured.ts, measured.exact, measured.sigma, color=colour, label=label)
    for side, (marker, meaning) in _LIMIT_MARKERS.items():
        is_limit = measured.censoring == side
        if is_limit.any():
            ts = measured.ts[is_limit]
            limits = measured.values[is_limit]
            panel.plot(ts, limits, marker, color=colour, fillstyle="none", label=meaning)


def suit_log_axis(panel: "Axes", measurements: Sequence[np.ndarray]) -> None:
    """On a log axis, keep the view near the measurements, and say if some can't be shown.

    A curve that starts from zero, or a band that reaches it, would stretch the axis over many
    decades in which there is nothing to see.
    """
    if panel.get_yscale() != "log":
        return
    values = np.concatenate(measurements)

    positive = values[values > 0]
    if positive.size:
        floor = positive.min() / 10
        top = panel.dataLim.y1
        if panel.get_autoscaley_on() and panel.get_ylim()[0] < floor:
            # With auto=None, a later plot in the same axes still rescales them.
            panel.set_ylim(floor, top * (top / floor) ** 0.05, auto=None)

    hidden = int((values <= 0).sum())
    if hidden:
        noun = "value" if hidden == 1 else "values"
        note = f"{hidden} {noun} ≤ 0 not shown"
        panel.text(0.98, 0.02, note, transform=panel.transAxes, ha="right", fontsize="small")


def legend_entries(panels: Sequence["Axes"]) -> tuple[list, list[str]]:
    """The handles and labels of a legend for all these panels, with each label once."""
    handles_by_label = {}
    for panel in panels:
        handles, labels = panel.get_legend_handles_labels()
        for label, handle in dict(zip(labels, handles, strict=True)).items():
            handles_by_label.setdefault(label, handle)
    return list(handles_by_label.values()), list(handles_by_label)
