"""How results look, from plain arrays. Only this module imports matplotlib, and only when used."""

from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Path = str | PathLike[str] | None
_MOST_PANELS = 6


def _panels(rows: int, columns: int, height: float = 4.8, **options: Any) -> tuple["Figure", Any]:
    from matplotlib import pyplot

    size = (min(6.4 * columns, max(12.8, 4.0 * columns)), height)
    return pyplot.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **options
    )


def _saved(figure: "Figure", path: Path) -> "Figure":
    if path is not None:
        from matplotlib import pyplot

        figure.savefig(path, dpi=110)
        pyplot.close(figure)
    return figure


class Trace(NamedTuple):
    """One output of one experiment."""

    label: str
    ts: np.ndarray
    measured: np.ndarray
    sigma: np.ndarray | None
    fitted: np.ndarray
    curve_ts: np.ndarray
    curve: np.ndarray


def _draw_trace(top: Any, bottom: Any, trace: Trace, colour: str, alone: bool) -> None:
    dots = {"fmt": "o", "markersize": 3 if trace.ts.size < 400 else 1, "color": colour}
    names = ("measured", "fitted") if alone else (None, trace.label)
    if np.isfinite(trace.measured).any():
        top.errorbar(trace.ts, trace.measured, trace.sigma, lw=0.7, label=names[0], **dots)
        bottom.errorbar(trace.ts, trace.measured - trace.fitted, trace.sigma, lw=0.7, **dots)
    top.plot(trace.curve_ts, trace.curve, color="C1" if alone else colour, label=names[1], zorder=3)


def fit_figure(outputs: dict[str, list[Trace]], title: str, path: Path) -> "Figure":
    """Measurements and the fitted curve above, residuals below, a column for each output."""
    shown = list(outputs.items())[:_MOST_PANELS]
    figure, axes = _panels(2, len(shown), sharex=True, height_ratios=[3, 1])
    for (top, bottom), (name, traces) in zip(axes.T, shown, strict=True):
        for index, trace in enumerate(traces):
            _draw_trace(top, bottom, trace, f"C{index}", len(traces) == 1)
        bottom.axhline(0, color="grey", lw=0.7)
        top.set_ylabel(name, parse_math=False)
        bottom.set(xlabel="time", ylabel="residual")
    axes[0, 0].legend()
    if len(outputs) > len(shown):
        title += f" (the first {len(shown)} of {len(outputs)} outputs)"
    figure.suptitle(title, parse_math=False)
    return _saved(figure, path)
