"""A plant's log as a `linear.Record`: the command's flags about files, and `read_log`.

It checks the columns itself before it makes the `Record`, so that an error can name a line.

- `log_layout`: signals as columns, or as tags.
- `log_quality`: columns that mark values as bad.
- `log_times`: the column of times, its unit, and the times of a cut.
- `log_samples`: the order of the rows, copies, and gaps in inputs.
- `log_notes`: the notes on what was assumed, which each step adds to one list.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import linear
from .._inference.findings import Finding, in_words
from .._tables.notes import MissingColumnNote
from .._tables.sources import sheet_names
from .._tables.table import Table, read_table
from . import log_times
from .log_layout import LoggedSignal, LogLayout, find_layout
from .log_notes import LogKind, note
from .log_quality import poor_rows
from .log_samples import LogSamples, filled_in, in_order, is_newest_first, merged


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
    findings: list[Finding]
    """All that was assumed. Several signals may each give the same."""

    @property
    def notes(self) -> list[str]:
        """The findings as sentences, once each."""
        return list(dict.fromkeys(in_words(self.findings)))

    def place(self, sample: int, output: int) -> str:
        """Where the file has that measurement."""
        column = f' of "{self.outputs[output]}"' if len(self.outputs) > 1 else ""
        return f"line {self.lines[sample, output]}{column} (time {self.stamps[sample]})"


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments that `read_log` uses."""
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="CSV, TSV, columns between spaces, XLSX or MAT")

    column = {"metavar": "COL", "action": "append", "required": True}
    add("--input", **column, help="a column's name or 0-based position, or a tag; may be repeated")
    add("--output", **column, help="likewise")
    add("--setpoint", metavar="COL", help="the set point, if a controller was running")

    timing = parser.add_mutually_exclusive_group()
    timing.add_argument("--time", metavar="COL", help="by default the column named like time")
    timing.add_argument("--dt", type=float, metavar="STEP", help="the time between samples")

    add(
        "--input-before",
        type=float,
        action="append",
        metavar="VALUE",
        help="the input at rest before the record (its first value); once for each input",
    )
    add(
        "--from",
        dest="from_time",
        metavar="TIME",
        help="leave out earlier samples: a number (seconds, for dates), a date or a clock time",
    )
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
    causes = [text for text in table.notes if isinstance(text, MissingColumnNote)]
    return " ".join([str(error.args[0]), *causes])  # `str` of a KeyError would add quotes


def _open_sheet(
    path: Path, arguments: argparse.Namespace, sheet: str | None
) -> tuple[Table, LogLayout]:
    """The table and its signals: the inputs, then the outputs, then any set point."""
    table = read_table(
        path,
        decimal=arguments.decimal,
        day_first=_day_first(arguments),
        encoding=arguments.encoding,
        sheet=sheet,
    )
    wanted = [*arguments.input, *arguments.output]
    if arguments.setpoint:
        wanted.append(arguments.setpoint)

    try:
        if arguments.time is None:
            times = log_times.time_candidates(table)
        else:
            times = [table.position(arguments.time)]
        return table, find_layout(table, wanted, arguments.tag, arguments.value, times)
    except LookupError as error:
        raise ValueError(_explained(error, table)) from None


def _open(
    path: Path, arguments: argparse.Namespace, notes: list[Finding]
) -> tuple[Table, LogLayout]:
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
            statement = 'Read the sheet "{sheet}" of {sheets}.'
            notes.append(note(LogKind.SHEET, statement, sheet=sheet, sheets=sheets))
            return table, layout
    raise ValueError(" ".join(["No sheet has the columns.", *failures]))


def _time_column(
    table: Table, layout: LogLayout, arguments: argparse.Namespace, notes: list[Finding]
) -> int | None:
    """The column of times; None with --dt. Raises if any column or tag is used twice."""
    column = None if arguments.time is None else table.position(arguments.time)
    names = [signal.name for signal in layout.signals]
    positions = [signal.position for signal in layout.signals]

    # In long format all signals share one column, and their tags tell them apart.
    identities = positions if layout.tag is None else names
    if len(set(identities)) < len(identities) or column in positions:
        listed = [*names, arguments.time] if arguments.time else names
        raise ValueError(f"A column is used twice among {listed}.")

    if arguments.dt is not None or column is not None:
        return column
    # An output has the most rows among tags, and so shows best which column runs one way.
    first_output = layout.signals[len(arguments.input)]
    return log_times.time_column(first_output.table, positions, notes)


def _values(signal: LoggedSignal, notes: list[Finding]) -> np.ndarray:
    """A signal's numbers, with NaN for those of poor quality."""
    table = signal.table
    values = np.where(poor_rows(signal, notes), np.nan, table[signal.position])
    if np.isinf(values).any():
        line = table.lines[np.isinf(values)][0]
        raise ValueError(f'Line {line} has an infinite "{signal.name}". Leave the cell empty.')
    if np.isnan(values).all():
        raise ValueError(f'"{signal.name}" has no value, or none of good quality.')
    return values


def _note_falling_time(table: Table, notes: list[Finding]) -> None:
    """With --dt no time column is used, but one that falls is worth a word."""
    candidates = log_times.time_candidates(table)
    if not candidates:
        return
    try:
        ts = table[candidates[0]]
    except ValueError:
        return

    if is_newest_first(ts) and not np.any(np.diff(ts) > 0):
        statement = '"{name}" falls, but --dt takes the top row for the oldest. Check that.'
        notes.append(note(LogKind.FALLING_TIME, statement, name=table.names[candidates[0]]))


def _samples(
    table: Table,
    layout: LogLayout,
    time_column: int | None,
    dt: float,
    is_held: np.ndarray,
    notes: list[Finding],
) -> LogSamples:
    """All signals on common times, which are those of the `time_column` or else `dt` apart."""

    def read(signals: Sequence[LoggedSignal], is_held: np.ndarray) -> LogSamples:
        """Signals that have the same rows."""
        own = signals[0].table
        values = np.column_stack([_values(signal, notes) for signal in signals])
        if time_column is None:
            _note_falling_time(own, notes)
            ts = dt * np.arange(len(values))
        else:
            ts = log_times.read_times(own, time_column, is_one_tag=layout.tag is not None)

        samples = LogSamples(
            ts,
            values,
            lines=np.broadcast_to(own.lines[:, None], values.shape),
            rows=np.searchsorted(table.lines, own.lines),
            logged=np.ones(values.shape, bool),
        )
        return samples if time_column is None else in_order(samples, is_held, notes)

    if layout.tag is None:
        return read(layout.signals, is_held)

    long_format = note(
        LogKind.LONG_FORMAT,
        'The log was read in long format, with tags in "{tags}" and values in "{values}".',
        tags=table.names[layout.tag],
        values=table.names[layout.signals[0].position],
    )
    notes.append(long_format)
    row_counts = {signal.table.lines.size for signal in layout.signals}
    if time_column is None and len(row_counts) > 1:
        raise ValueError("The tags have unequal numbers of rows, so --dt can't pair them.")
    return merged([read([signal], is_held[[k]]) for k, signal in enumerate(layout.signals)])


def _window(
    ts: np.ndarray, stamps: list[str] | None, arguments: argparse.Namespace
) -> tuple[float, float]:
    """The limits of --from and --to, widened by the round-off of the times."""
    day_first = _day_first(arguments)
    start = -np.inf
    end = np.inf
    if arguments.from_time is not None:
        start = log_times.locate("--from", arguments.from_time, ts, stamps, day_first)
    if arguments.to_time is not None:
        end = log_times.locate("--to", arguments.to_time, ts, stamps, day_first)

    slack = 1e-4 * np.ptp(ts) / ts.size
    return start - slack, end + slack


def _cut(
    samples: LogSamples, start: float, end: float, notes: list[Finding]
) -> tuple[LogSamples, np.ndarray | None]:
    """The samples from `start` to `end`, and the values just before them if there are any."""
    ts = samples.ts
    kept = (ts >= start) & (ts <= end)
    if kept.all():
        return samples, None

    if np.unique(ts[kept]).size < 2:
        raise ValueError(
            f"--from and --to leave {kept.sum()} samples. The log runs from {ts[0]:.10g} to "
            f"{ts[-1]:.10g}, and they from {start:.6g} to {end:.6g}."
        )
    cut = note(
        LogKind.CUT,
        "{count} of {total} samples were used, from {first:.10g} to {last:.10g}.",
        count=kept.sum(),
        total=kept.size,
        first=ts[kept][0],
        last=ts[kept][-1],
    )
    notes.append(cut)

    first = int(np.argmax(kept))
    just_before = samples.values[first - 1] if first else None
    return samples.take(kept), just_before


def _given_before(arguments: argparse.Namespace) -> np.ndarray:
    """--input-before for each input, or NaN if it wasn't given."""
    given = arguments.input_before
    count = len(arguments.input)
    if given and (len(given) not in (1, count) or not np.isfinite(given).all()):
        raise ValueError(f"--input-before must be a number, or one for each input: {given}.")
    return np.broadcast_to(given or np.nan, count)


def _time_unit(table: Table, column: int | None, ts: np.ndarray, notes: list[Finding]) -> str:
    if column is None:
        return ""
    unit = log_times.time_unit(table, column)
    if unit or not log_times.are_serial_dates(ts):
        return unit

    statement = "The times were taken for a spreadsheet's dates, so all results are in days."
    notes.append(note(LogKind.SERIAL_DATES, statement))
    return "d"


def _record(
    samples: LogSamples,
    inputs: slice,
    outputs: slice,
    given_before: np.ndarray,
    before_cut: np.ndarray | None,
    notes: list[Finding],
) -> linear.Record:
    """The plant rested at --input-before, or else at the input before the cut, or at the first."""
    input_before = None
    if not np.isnan(given_before).any():
        input_before = given_before
    elif before_cut is not None:
        input_before = before_cut[inputs]
        statement = "Before the cut, the plant was taken to rest at the input {input}."
        notes.append(note(LogKind.INPUT_BEFORE_CUT, statement, input=input_before.tolist()))

    y = samples.values[:, outputs]
    n_missing = np.sum(np.isnan(y) & samples.logged[:, outputs])
    if n_missing:
        statement = "{count} output values are missing, and were left out."
        notes.append(note(LogKind.MISSING_OUTPUTS, statement, count=n_missing))
    return linear.Record(samples.ts, samples.values[:, inputs], y, input_before)


def _table_notes(table: Table, layout: LogLayout) -> list[Finding]:
    """Those of the table, and of each tag's part of it. Reading a column may add to them."""
    tables = [table, *(signal.table for signal in layout.signals)]
    return [note(LogKind.TABLE, "{text}", text=text) for each in tables for text in each.notes]


def _log(
    table: Table, layout: LogLayout, arguments: argparse.Namespace, notes: list[Finding]
) -> PlantLog:
    names = [signal.name for signal in layout.signals]
    inputs = slice(0, len(arguments.input))
    outputs = slice(inputs.stop, inputs.stop + len(arguments.output))
    is_held = np.ones(len(names), bool)
    is_held[outputs] = False
    given_before = _given_before(arguments)

    column = _time_column(table, layout, arguments, notes)
    samples = _samples(table, layout, column, arguments.dt, is_held, notes)
    stamps = None if column is None else log_times.time_stamps(table, column)
    if stamps:  # dates and clock times count from the first sample
        stamps = [stamps[row] for row in samples.rows]
        samples = samples._replace(ts=samples.ts - samples.ts[0])
    time_unit = _time_unit(table, column, samples.ts, notes)

    # After a cut, --input-before speaks of the cut, and not of the file's start.
    start, end = _window(samples.ts, stamps, arguments)
    before_file = given_before if start <= samples.ts[0] else np.full(given_before.size, np.nan)
    samples = filled_in(samples, names, is_held, before_file, notes)
    samples, before_cut = _cut(samples, start, end, notes)
    record = _record(samples, inputs, outputs, given_before, before_cut, notes)

    if column is None:
        written_times = np.char.mod("%.10g", samples.ts)
    else:
        written_times = table.text(column)[samples.rows]
    return PlantLog(
        record=record,
        setpoint=samples.values[:, -1] if arguments.setpoint else None,
        inputs=names[inputs],
        outputs=names[outputs],
        time_unit=time_unit,
        lines=samples.lines[:, outputs],
        stamps=written_times.tolist(),
        findings=[*_table_notes(table, layout), *notes],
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
        arguments = argparse.Namespace(**(vars(arguments) | ignored))
    if arguments.dt is not None and not 0 < arguments.dt < np.inf:
        raise ValueError(f"The time between samples must be positive, got {arguments.dt:g}.")

    notes: list[Finding] = []
    table, layout = _open(Path(path), arguments, notes)
    try:
        return _log(table, layout, arguments, notes)
    except (ValueError, LookupError) as error:
        raise ValueError(_explained(error, table)) from None
