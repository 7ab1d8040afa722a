"""The figures of `delayjax.Fit`: measurements and fitted curves, with residuals or by subject."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .figures import MAX_PANELS, panel_grid
from .measurements import MeasuredOutput, draw_dots, draw_measured, legend_entries, suit_log_axis
from .options import PlotOptions, plain_text, set_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SMALL_PANEL = 2.9, 2.2
"""The width and height, in inches, of one subject's panel."""


class FittedOutput(NamedTuple):
    """One output of one experiment: `fitted` at the sample times, and a finer `curve`."""

    label: str
    measured: MeasuredOutput
    fitted: np.ndarray
    curve_ts: np.ndarray
    curve: np.ndarray
    band: tuple[np.ndarray, np.ndarray] | None
    """The lower and the upper edge of the curve's 95% confidence band."""


def _draw_band(panel: "Axes", trace: FittedOutput, colour: str, label: str | None) -> None:
    """The band, which must not set the view: that of a poor fit would dwarf the data."""
    if trace.band is not None and np.isfinite(trace.band).all(axis=0).any():
        view = panel.dataLim.frozen()
        panel.fill_between(trace.curve_ts, *trace.band, color=colour, alpha=0.2, lw=0, label=label)
        panel.dataLim = view


def _draw_traces(panel: "Axes", traces: Sequence[FittedOutput], same_data: bool) -> list[str]:
    """Draw the traces and return their colours. Measurements that all share are drawn once."""
    from matplotlib.colors import to_hex

    colours = []
    for index, trace in enumerate(traces):
        # The axes choose the colour, so that a second fit drawn into them gets another.
        (line,) = panel.plot(trace.curve_ts, trace.curve, label=plain_text(trace.label), zorder=3)
        colours.append(colour := to_hex(line.get_color()))
        if not same_data:
            draw_measured(panel, trace.measured, colour, None)
        elif index == 0:
            draw_measured(panel, trace.measured, "0.25", "measured")
        _draw_band(panel, trace, colour, "95% confidence" if len(traces) == 1 else None)
    suit_log_axis(panel, [trace.measured.values for trace in traces])
    return colours


def _draw_residuals(panel: "Axes", trace: FittedOutput, colour: str, log: bool) -> None:
    """Differences; or, below a log axis, logs of ratios. A limit of detection has no residual."""
    values = trace.measured.exact
    sigma = trace.measured.sigma
    if log:
        values = np.where((values > 0) & (trace.fitted > 0), values, np.nan)
        residuals = np.log(values / trace.fitted)
        sigma = None if sigma is None else sigma / values
    else:
        residuals = values - trace.fitted
    draw_dots(panel, trace.measured.ts, residuals, sigma, color=colour)


def _first_outputs(names: Sequence[str], title: str) -> tuple[Sequence[str], str]:
    """The outputs that a new figure has room for, and a title that admits to any others."""
    remark = f" (the first {MAX_PANELS} of {len(names)} outputs)" * (len(names) > MAX_PANELS)
    return names[:MAX_PANELS], title + remark


def _residual_grid(count: int, title: str) -> tuple[Sequence["Axes"], Sequence["Axes"]]:
    figure, axes = panel_grid(2, count, sharex=True, height_ratios=[3, 1])
    figure.suptitle(title, parse_math=False)
    return axes[0].tolist(), axes[1].tolist()


def fit_figure(
    outputs: dict[str, list[FittedOutput]], title: str, options: PlotOptions, same_data: bool = True
) -> "Figure":
    """A panel for each output with all its traces. In a new figure, the residuals are below."""
    names = list(outputs)
    labels = options.ylabels(list(outputs))
    tops = options.axes_for(len(names), f"one for each of {names}")
    bottoms = []
    if not tops:
        names, title = _first_outputs(names, title)
        tops, bottoms = _residual_grid(len(names), title)
    for index, (top, name) in enumerate(zip(tops, names, strict=True)):
        options.set_scales(top)
        colours = _draw_traces(top, outputs[name], same_data)
        set_label(top, "y", labels.get(name), name)
        set_label((bottoms or tops)[index], "x", options.xlabel, "time")
        if bottoms:
            for trace, colour in zip(outputs[name], colours, strict=True):
                _draw_residuals(bottoms[index], trace, colour, options.log_y)
            bottoms[index].axhline(0, color="grey", lw=0.7)
            bottoms[index].set_ylabel("log residual" if options.log_y else "residual")
    tops[0].legend(*legend_entries(tops))
    return options.finish(tops[0])


def _subject_grid(subjects: int, outputs: int, title: str) -> tuple[list["Axes"], int]:
    """A new figure's panels, row by row, and its columns. A subject's outputs are side by side."""
    from matplotlib import pyplot

    count = subjects * outputs
    across = count if count <= 3 else math.ceil(count**0.5)
    columns = outputs * max(round(across / outputs), 1)
    rows = math.ceil(count / columns)
    size = max(_SMALL_PANEL[0] * columns, 6.4), _SMALL_PANEL[1] * rows + 0.8
    figure = pyplot.figure(figsize=size, layout="constrained")
    figure.suptitle(title, parse_math=False)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)], columns


def subjects_figure(
    subjects: dict[str, dict[str, FittedOutput]], title: str, options: PlotOptions
) -> "Figure":
    """A panel for each output of each subject."""
    names = list(dict.fromkeys(name for traces in subjects.values() for name in traces))
    labels = options.ylabels(names)
    purpose = f"one for each of {names} in each experiment"
    panels = options.axes_for(len(subjects) * len(names), purpose)
    columns = None
    if not panels:
        names, title = _first_outputs(names, title)
        panels, columns = _subject_grid(len(subjects), len(names), title)
    cells = [(subject, name) for subject in subjects for name in names]
    for index, (panel, (subject, name)) in enumerate(zip(panels, cells, strict=True)):
        options.set_scales(panel)
        if name in subjects[subject]:
            _draw_traces(panel, [subjects[subject][name]], same_data=True)
        panel.set_title(plain_text(subject), fontsize="medium")
        if columns is None or index + columns >= len(panels):
            set_label(panel, "x", options.xlabel, "time")
        if columns is None or len(names) > 1 or index % columns == 0:
            set_label(panel, "y", labels.get(name), name)
    if columns is None:
        panels[0].legend(*legend_entries(panels))
    else:
        panels[0].figure.legend(*legend_entries(panels), loc="outside lower center", ncols=5)
    return options.finish(panels[0])
