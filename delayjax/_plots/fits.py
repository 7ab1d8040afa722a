"""The figures of `delayjax.Fit`: measurements and fitted curves, with residuals or by subject."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .figures import DATA_COLOUR, MAX_PANELS, panel_grid
from .measurements import MeasuredOutput, draw_dots, draw_measured, legend_entries, suit_log_axis
from .options import PlotOptions, plain_text, set_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The size of one subject's panel, in inches
_SUBJECT_WIDTH = 2.9
_SUBJECT_HEIGHT = 2.2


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
    if trace.band is None or not np.isfinite(trace.band).all(axis=0).any():
        return
    lower, upper = trace.band
    view = panel.dataLim.frozen()
    panel.fill_between(trace.curve_ts, lower, upper, color=colour, alpha=0.2, lw=0, label=label)
    panel.dataLim = view


def _draw_traces(panel: "Axes", traces: Sequence[FittedOutput], same_data: bool) -> list[str]:
    """Draw the traces and return their colours. Measurements that all share are drawn once."""
    from matplotlib.colors import to_hex

    band_label = "95% confidence" if len(traces) == 1 else None
    colours = []
    for index, trace in enumerate(traces):
        # The axes choose the colour, so that a second fit drawn into them gets another.
        (line,) = panel.plot(trace.curve_ts, trace.curve, label=plain_text(trace.label), zorder=3)
        colour = to_hex(line.get_color())
        colours.append(colour)

        if not same_data:
            draw_measured(panel, trace.measured, colour, None)
        elif index == 0:
            draw_measured(panel, trace.measured, DATA_COLOUR, "measured")
        _draw_band(panel, trace, colour, band_label)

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


def _fill_residual_panel(
    panel: "Axes", traces: Sequence[FittedOutput], colours: Sequence[str], log: bool
) -> None:
    for trace, colour in zip(traces, colours, strict=True):
        _draw_residuals(panel, trace, colour, log)
    panel.axhline(0, color="grey", lw=0.7)
    panel.set_ylabel("log residual" if log else "residual")


def _first_outputs(names: Sequence[str], title: str) -> tuple[Sequence[str], str]:
    """The outputs that a new figure has room for, and a title that admits to any others."""
    if len(names) > MAX_PANELS:
        title += f" (the first {MAX_PANELS} of {len(names)} outputs)"
    return names[:MAX_PANELS], title


def _residual_grid(count: int, title: str) -> tuple[Sequence["Axes"], Sequence["Axes"]]:
    """A new figure's row of panels for the fits, and the row below it for the residuals."""
    figure, axes = panel_grid(2, count, sharex=True, height_ratios=[3, 1])
    figure.suptitle(title, parse_math=False)
    return axes[0].tolist(), axes[1].tolist()


def fit_figure(
    outputs: dict[str, list[FittedOutput]], title: str, options: PlotOptions, same_data: bool = True
) -> "Figure":
    """A panel for each output with all its traces. In a new figure, the residuals are below."""
    names = list(outputs)
    labels = options.ylabels(names)
    panels = options.axes_for(len(names), f"one for each of {names}")
    residual_panels = []
    if not panels:
        names, title = _first_outputs(names, title)
        panels, residual_panels = _residual_grid(len(names), title)

    for index, (panel, name) in enumerate(zip(panels, names, strict=True)):
        options.set_scales(panel)
        colours = _draw_traces(panel, outputs[name], same_data)
        set_label(panel, "y", labels.get(name), name)

        lowest_panel = residual_panels[index] if residual_panels else panel
        set_label(lowest_panel, "x", options.xlabel, "time")
        if residual_panels:
            _fill_residual_panel(lowest_panel, outputs[name], colours, options.log_y)

    panels[0].legend(*legend_entries(panels))
    return options.finish(panels[0])


def _subject_grid(subjects: int, outputs: int, title: str) -> tuple[list["Axes"], int]:
    """A new figure's panels, row by row, and its columns. A subject's outputs are side by side."""
    from matplotlib import pyplot

    # The grid is about square, with whole subjects in each row.
    count = subjects * outputs
    ideal_columns = count if count <= 3 else math.ceil(count**0.5)
    subjects_per_row = max(round(ideal_columns / outputs), 1)
    columns = outputs * subjects_per_row
    rows = math.ceil(count / columns)

    width = max(_SUBJECT_WIDTH * columns, 6.4)
    height = _SUBJECT_HEIGHT * rows + 0.8  # with the title and the legend
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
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

        # In a new figure, labels that would only repeat are left to the outer panels.
        is_lowest = columns is None or index + columns >= len(panels)
        is_leftmost = columns is None or index % columns == 0
        if is_lowest:
            set_label(panel, "x", options.xlabel, "time")
        if is_leftmost or len(names) > 1:
            set_label(panel, "y", labels.get(name), name)

    if columns is None:
        panels[0].legend(*legend_entries(panels))
    else:
        panels[0].figure.legend(*legend_entries(panels), loc="outside lower center", ncols=5)
    return options.finish(panels[0])
