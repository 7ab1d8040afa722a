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


def _draw_trace(top: Any, bottom: Any, trace: Trace, colour: str, dots: bool, own: bool) -> None:
    """`dots` says whether to draw the measurements, and `own` whether each curve has its own."""
    style = {"fmt": "o", "markersize": 3 if trace.ts.size < 400 else 1, "lw": 0.7}
    if np.isfinite(trace.measured).any():
        if dots:
            shade, label = (colour, None) if own else ("0.25", "measured")
            top.errorbar(trace.ts, trace.measured, trace.sigma, color=shade, label=label, **style)
        bottom.errorbar(trace.ts, trace.measured - trace.fitted, trace.sigma, color=colour, **style)
    top.plot(trace.curve_ts, trace.curve, color=colour, label=trace.label, zorder=3)


def fit_figure(
    outputs: dict[str, list[Trace]], title: str, path: Path, same_data: bool = True
) -> "Figure":
    """Measurements and fitted curves above, residuals below, a column for each output."""
    shown = list(outputs.items())[:_MOST_PANELS]
    figure, axes = _panels(2, len(shown), sharex=True, height_ratios=[3, 1])
    for (top, bottom), (name, traces) in zip(axes.T, shown, strict=True):
        for index, trace in enumerate(traces):
            _draw_trace(top, bottom, trace, f"C{index}", index == 0 or not same_data, not same_data)
        bottom.axhline(0, color="grey", lw=0.7)
        top.set_ylabel(name, parse_math=False)
        bottom.set(xlabel="time", ylabel="residual")
    axes[0, 0].legend()
    if len(outputs) > len(shown):
        title += f" (the first {len(shown)} of {len(outputs)} outputs)"
    figure.suptitle(title, parse_math=False)
    return _saved(figure, path)


def front_figure(
    name: str,
    values: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    converged: np.ndarray,
    params: dict[str, np.ndarray],
    path: Path,
) -> "Figure":
    """Variance against mean, and beside it the first parameters against the swept `values`."""
    shown = list(params.items())[:_MOST_PANELS]
    figure, axes = _panels(len(shown), 2, sharex="col")
    front = figure.add_subplot(axes[0, 0].get_gridspec()[:, 0])
    good, size = converged, 24 if values.size < 60 else 4
    figure.colorbar(front.scatter(mean[good], variance[good], size, values[good]), label=name)
    if not good.all():
        front.plot(mean[~good], variance[~good], "rx", label="not converged")
        front.legend()
    front.set(xlabel="mean of the squared error", ylabel="variance of the squared error")
    for (unused, panel), (label, estimates) in zip(axes, shown, strict=True):
        unused.remove()
        panel.scatter(values[good], estimates[good], size / 2, values[good])
        panel.set_ylabel(label, parse_math=False)
    axes[-1, 1].set_xlabel(name)
    return _saved(figure, path)


def curves_figure(
    x: np.ndarray, xlabel: str, panels: dict[str, dict[str, np.ndarray]], title: str, path: Path
) -> "Figure":
    """A panel for each quantity, with its labelled curves against `x`."""
    figure, axes = _panels(1, len(panels))
    for panel, (ylabel, curves) in zip(axes[0], panels.items(), strict=True):
        for label, curve in curves.items():
            panel.plot(x, curve, label=label)
        panel.set(xlabel=xlabel, ylabel=ylabel)
    axes[0, 0].legend()
    figure.suptitle(title)
    return _saved(figure, path)


def profile_figure(
    name: str,
    values: np.ndarray,
    costs: np.ndarray,
    threshold: float,
    interval: tuple[float, float],
    title: str,
    path: Path,
) -> "Figure":
    """The least cost against one parameter, with the range in which it is below the threshold."""
    figure, axes = _panels(1, 1)
    panel, (low, high) = axes[0, 0], np.clip(interval, values[0], values[-1])
    panel.plot(values, costs, ".-", label="least cost")
    panel.axhline(threshold, color="C1", ls="--", label="threshold")
    panel.axvspan(low, high, color="C0", alpha=0.12, label="interval")
    panel.set_xlabel(name, parse_math=False)
    panel.set_title(title, parse_math=False, fontsize="medium")
    panel.set_ylabel("cost")
    panel.legend()
    return _saved(figure, path)


def band_figure(
    ts: np.ndarray, sample_ts: np.ndarray, outputs: dict[str, tuple[np.ndarray, Any]], path: Path
) -> "Figure":
    """For each output: its curve and the edges of two bands, stacked, and its measurements."""
    shown = list(outputs.items())[:_MOST_PANELS]
    figure, axes = _panels(1, len(shown))
    for panel, (name, ((curve, *edges), measured)) in zip(axes[0], shown, strict=True):
        panel.fill_between(ts, *edges[2:], color="C0", alpha=0.15, lw=0, label="a new measurement")
        panel.fill_between(ts, *edges[:2], color="C0", alpha=0.4, lw=0, label="the true output")
        panel.plot(ts, curve, color="C0")
        panel.plot(sample_ts, measured, "o", color="0.25", markersize=3, label="measured")
        panel.set_xlabel("time")
        panel.set_ylabel(name, parse_math=False)
    axes[0, 0].legend()
    return _saved(figure, path)
