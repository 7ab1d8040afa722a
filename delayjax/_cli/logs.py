"""A plant's log as a `linear.Record`: the command's flags about files, and `read_log`.

It checks the columns itself before it makes the `Record`, so that an error can name a line.

- `log_layout`: signals as columns, or as tags.
- `log_quality`: columns that mark values as bad.
- `log_times`: the column of times, its unit, and the times of a cut.
- `log_samples`: the order of the rows, copies, and gaps in inputs.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import linear
from .._tables.cells import DAY, split_stamp
from .._tables.notes import MissingColumnNote
from .._tables.sources import sheet_names
from .._tables.table import Table, read_table
from . import log_times
from .log_layout import LoggedSignal, LogLayout, find_layout
from .log_quality import poor_rows
from .log_samples import LogSamples, hold, holding_note, in_order, is_newest_first, merged


class PlantLog(NamedTuple):
    """What was read from a file."""

    record: linear.Record
    setpoint: np.ndarray | None
    """The set point at each sample."""
    inputs: list[str]
    outputs: list[str]
    time_unit: str
    """Such as "s", "min" or "d"; empty if the file doesn't tell."""
    lines: np.ndarray
    """The file's line of each output value, as samples by outputs."""
    stamps: list[str]
    """Each sample's time as the file wrote it."""
    notes: list[str]
    """All that was assumed, as sentences."""

    def place(self, sample: int, output: int) -> str:
        """Where the file has that measurement."""
        column = f' of "{self.outputs[output]}"' * (len(self.outputs) > 1)
        return f"line {self.lines[sample, output]}{column} (time {self.stamps[sample]})"


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments that `read_log` uses."""
    add = parser.add_argument
    column = {"metavar": "COL", "action": "append", "required": True}
    add("file", type=Path, metavar="FILE", help="CSV, TSV, columns between spaces, XLSX or MAT")
    add("--input", **column, help="a column's name or 0-based position, or a tag; may be repeated")
    add("--output", **column, help="likewise")
    add("--setpoint", metavar="COL", help="the set point, if a controller was running")
    timing = parser.add_mutually_exclusive_group()
    timing.add_argument("--time", metavar="COL", help="by default the column named like time")
    timing.add_argument("--dt", type=float, metavar="STEP", help="the time between samples")
    before = "the input at rest before the record (its first value); once for each input"
    add("--input-before", type=float, action="append", metavar="VALUE", help=before)
    start = "leave out earlier samples: a number (seconds, for dates), a date or a clock time"
    add("--from", dest="from_time", metavar="TIME", help=start)
    add("--to", dest="to_time", metavar="TIME", help="leave out later samples")
    add("--tag", metavar="COL", help="in long format, the column that names each row's signal")
    add("--value", metavar="COL", help="in long format, the column of values")
    add("--decimal", choices=[".", ","], metavar="MARK", help='"." or ",", if the file is unclear')
    add("--dates", choices=["day-first", "month-first"], help="if the file is unclear")
    add("--encoding", help="such as cp1251, if names look wrong")
    add("--sheet", help="a workbook's sheet; by default the first that has the columns")


def _day_first(arguments: argparse.Namespace) -> bool | None:
    return None if arguments.dates is None else arguments.dates == "day-first"


def _explained(error: Exception, table: Table) -> str:
    """An error's message, with the notes that may say why a column is absent or empty."""
    causes = [note for note in table.notes if isinstance(note, MissingColumnNote)]
    return " ".join([str(error.args[0]), *causes])


def _open_sheet(
    path: Path, arguments: argparse.Namespace, sheet: str | None
) -> tuple[Table, LogLayout]:
    options = {"decimal": arguments.decimal, "encoding": arguments.encoding, "sheet": sheet}
    table = read_table(path, day_first=_day_first(arguments), **options)
    wanted = [*arguments.input, *arguments.output, *filter(None, [arguments.setpoint])]
    try:
        named = arguments.time is not None
        times = [table.position(arguments.time)] if named else log_times.time_candidates(table)
        return table, find_layout(table, wanted, arguments.tag, arguments.value, times)
    except LookupError as error:
        raise ValueError(_explained(error, table)) from None


def _open(path: Path, arguments: argparse.Namespace) -> tuple[Table, LogLayout]:
    """The table and its signals; in a workbook, from the first sheet that has them."""
    sheets = sheet_names(path) if arguments.sheet is None else []
    if len(sheets) < 2:
        return _open_sheet(path, arguments, arguments.sheet)
    failures = []
    for sheet in sheets:
        try:
            table, layout = _open_sheet(path, arguments, sheet)
        except ValueError as error:
            failures.append(f'Sheet "{sheet}": {error}')
        else:
            table.notes.append(f'Read the sheet "{sheet}" of {sheets}.')
            return table, layout
    raise ValueError(" ".join(["No sheet has the columns.", *failures]))


def _time_column(
    layout: LogLayout, arguments: argparse.Namespace, table: Table, notes: list[str]
) -> int | None:
    used = [signal.position for signal in layout.signals]
    keys = [signal.position if layout.tag is None else signal.name for signal in layout.signals]
    column = None if arguments.time is None else table.position(arguments.time)
    if len(set(keys)) < len(keys) or column in used:
        named = [*(signal.name for signal in layout.signals), *filter(None, [arguments.time])]
        raise ValueError(f"A column is used twice among {named}.")
    if arguments.dt is not None or column is not None:
        return column
    # An output has the most rows among tags, and so shows best which column runs one way.
    return log_times.time_column(layout.signals[len(arguments.input)].table, used, notes)


def _values(signal: LoggedSignal, notes: list[str]) -> np.ndarray:
    table = signal.table
    values = np.where(poor_rows(signal, notes), np.nan, table[signal.position])
    for line in table.lines[np.isinf(values)][:1]:
        raise ValueError(f'Line {line} has an infinite "{signal.name}". Leave the cell empty.')
    if np.isnan(values).all():
        raise ValueError(f'"{signal.name}" has no value, or none of good quality.')
    return values


def _times(table: Table, column: int, is_tag: bool) -> np.ndarray:
    ts = log_times.read_times(table, column)
    stamps = log_times.time_stamps(table, column)
    undated = stamps and not split_stamp(stamps[0])[0]
    # A table lets clock times pass midnight only forward, and only in the order of all its rows.
    if undated and (is_tag or is_newest_first(ts)):
        return np.unwrap(ts, period=DAY) - DAY * np.round(ts[0] / DAY)
    return ts


def _check_rising(table: Table, notes: list[str]) -> None:
    """With --dt no time column is used, but one that falls is worth a word."""
    for column in log_times.time_candidates(table)[:1]:
        try:
            ts = table[column]
        except ValueError:
            return
        if is_newest_first(ts) and not np.any(np.diff(ts) > 0):
            name = table.names[column]
            notes.append(f'"{name}" falls, but --dt takes the top row for the oldest. Check that.')


def _samples(
    table: Table,
    layout: LogLayout,
    column: int | None,
    dt: float,
    held: np.ndarray,
    notes: list[str],
) -> LogSamples:
    def read(signals: Sequence[LoggedSignal], held: np.ndarray) -> LogSamples:
        own = signals[0].table
        values = np.column_stack([_values(signal, notes) for signal in signals])
        lines = np.broadcast_to(own.lines[:, None], values.shape)
        rest = values, lines, np.searchsorted(table.lines, own.lines), np.ones(values.shape, bool)
        if column is None:
            _check_rising(own, notes)
            return LogSamples(dt * np.arange(len(values)), *rest)
        return in_order(LogSamples(_times(own, column, layout.tag is not None), *rest), held, notes)

    if layout.tag is None:
        return read(layout.signals, held)
    tags = table.names[layout.tag]
    values = table.names[layout.signals[0].position]
    notes.append(
        f'The log was read in long format, with tags in "{tags}" and values in "{values}".'
    )
    if column is None and len({signal.table.lines.size for signal in layout.signals}) > 1:
        raise ValueError("The tags have unequal numbers of rows, so --dt can't pair them.")
    return merged([read([signal], held[[k]]) for k, signal in enumerate(layout.signals)])


def _filled(
    samples: LogSamples,
    names: Sequence[str],
    held: np.ndarray,
    before: np.ndarray,
    notes: list[str],
) -> LogSamples:
    """The samples from where all inputs are known. `before` has a value or NaN for each input."""
    values = samples.values.copy()
    for k in map(int, np.flatnonzero(held)):
        notes += holding_note(names[k], values[:, k], samples.lines[:, k])
        values[:, k] = hold(values[:, k])
        if not (unknown := np.isnan(values[:, k])).any():
            continue
        start = f'"{names[k]}" has its first value on line {samples.lines[unknown.sum(), k]}'
        values[unknown, k] = before[k] if k < before.size else values[unknown.sum(), k]
        if np.isnan(values[0, k]):
            advice = "If that value was a step, give --input-before"
            notes.append(f"{start}, so {unknown.sum()} earlier samples were left out. {advice}.")
        else:
            notes.append(f"{start}, and was taken to be {values[0, k]:g} until then.")
    return samples._replace(values=values).take(np.flatnonzero(~np.isnan(values[:, held]).any(1)))


def _window(ts: np.ndarray, stamps: list[str] | None, arguments: argparse.Namespace) -> np.ndarray:
    """The limits of --from and --to, widened by the round-off of the times."""
    limits = np.array([-np.inf, np.inf])
    for k, (flag, text) in enumerate(
        {"--from": arguments.from_time, "--to": arguments.to_time}.items()
    ):
        if text is not None:
            limits[k] = log_times.locate(flag, text, ts, stamps, _day_first(arguments))
    slack = 1e-4 * np.ptp(ts) / ts.size
    return limits + np.array([-slack, slack])


def _cut(
    samples: LogSamples, window: np.ndarray, inputs: int, notes: list[str]
) -> tuple[LogSamples, np.ndarray | None]:
    """The samples in the window, and the inputs just before it if it leaves any out."""
    ts = samples.ts
    kept = (ts >= window[0]) & (ts <= window[1])
    if not kept.all():
        if np.unique(ts[kept]).size < 2:
            raise ValueError(
                f"--from and --to leave {kept.sum()} samples. The log runs from {ts[0]:.10g} to "
                f"{ts[-1]:.10g}, and they from {window[0]:.6g} to {window[1]:.6g}."
            )
        span = f"from {ts[kept][0]:.10g} to {ts[kept][-1]:.10g}"
        notes.append(f"{kept.sum()} of {kept.size} samples were used, {span}.")
    first = int(np.argmax(kept))
    return samples.take(kept), samples.values[first - 1, :inputs] if first else None


def _given_before(arguments: argparse.Namespace) -> np.ndarray:
    """--input-before for each input, or NaN if it wasn't given."""
    given = arguments.input_before
    count = len(arguments.input)
    if given and (len(given) not in (1, count) or not np.isfinite(given).all()):
        raise ValueError(f"input_before must be a number, or one for each input: {given}.")
    return np.broadcast_to(given or np.nan, count)


def _unit(table: Table, column: int | None, ts: np.ndarray, notes: list[str]) -> str:
    unit = "" if column is None else log_times.time_unit(table, column)
    if column is not None and not unit and log_times.are_serial_dates(ts):
        notes.append("The times were taken for a spreadsheet's dates, so all results are in days.")
        return "d"
    return unit


def _log(table: Table, layout: LogLayout, arguments: argparse.Namespace) -> PlantLog:
    notes: list[str] = []
    names = [signal.name for signal in layout.signals]
    given = _given_before(arguments)
    inputs = given.size
    outputs = slice(given.size, given.size + len(arguments.output))
    held = np.ones(len(names), bool)
    held[outputs] = False
    column = _time_column(layout, arguments, table, notes)
    samples = _samples(table, layout, column, arguments.dt, held, notes)
    stamps = None if column is None else log_times.time_stamps(table, column)
    if stamps:
        stamps = [stamps[row] for row in samples.rows]
        samples = samples._replace(ts=samples.ts - samples.ts[0])
    unit = _unit(table, column, samples.ts, notes)
    window = _window(samples.ts, stamps, arguments)
    # After a cut, --input-before speaks of the cut, and not of the file's start.
    at_start = given if window[0] <= samples.ts[0] else np.full(inputs, np.nan)
    samples, before = _cut(_filled(samples, names, held, at_start, notes), window, inputs, notes)
    if arguments.input_before:
        before = given
    elif before is not None:
        notes.append(f"Before the cut, the plant was taken to rest at the input {before.tolist()}.")
    u = samples.values[:, :inputs]
    y = samples.values[:, outputs]
    if gaps := np.sum(np.isnan(y) & samples.logged[:, outputs]):
        notes.append(f"{gaps} output values are missing, and were left out.")
    written = (
        np.char.mod("%.10g", samples.ts) if column is None else table.text(column)[samples.rows]
    )
    read = [note for signal in layout.signals for note in signal.table.notes]
    return PlantLog(
        record=linear.Record(samples.ts, u, y, before),
        setpoint=samples.values[:, -1] if arguments.setpoint else None,
        inputs=names[:inputs],
        outputs=names[outputs],
        time_unit=unit,
        lines=samples.lines[:, outputs],
        stamps=written.tolist(),
        notes=[*dict.fromkeys([*table.notes, *read, *notes])],
    )


def read_log(path: Path, arguments: argparse.Namespace, whole: bool = False) -> PlantLog:
    """Read a file as the flags of `add_file_arguments` say.

    Args:
        path: The file.
        arguments: The parsed flags.
        whole: Ignore --from, --to, --setpoint and --input-before, which describe another file.

    Raises:
        ValueError: If the file is unclear or lacks a signal. The message names the cause.
    """
    if whole:
        ignored = dict.fromkeys(("from_time", "to_time", "setpoint", "input_before"))
        arguments = argparse.Namespace(**vars(arguments) | ignored)
    if arguments.dt is not None and not 0 < arguments.dt < np.inf:
        raise ValueError(f"The time between samples must be positive, got {arguments.dt:g}.")
    table, layout = _open(Path(path), arguments)
    try:
        return _log(table, layout, arguments)
    except (ValueError, LookupError) as error:
        raise ValueError(_explained(error, table)) from None
