"""A log's times: their column, their unit, and where `--from` and `--to` fall among them."""

import re
from collections.abc import Sequence

import numpy as np

from .._tables import cells
from .._tables.moments import seconds_after, serial_as_stamp
from .._tables.table import Table, full_stamps, labels
from .._tables.words import unit_in

_USUAL = ("time", "t", "timestamp", "datetime", "date time", "zeit", "seconds")
_UNITS = {
    "ms": "ms|msecs?|millis|milliseconds?",
    "µs": "[uµμ]s|micros|microseconds?",
    "s": "s|secs?|seconds?|sek|sekunden",
    "min": "mins?|minutes?|minuten",
    "h": "h|hrs?|hours?|stunden",
    "d": "d|days?|tage",
}
_ANY_UNIT = "|".join(_UNITS.values())
_TIME_NAME = re.compile(
    r"(elapsed|sample|log|run|local|utc|unix|epoch|rel(ative)?|date(and)?)?"
    rf"(time(stamp)?|ts|tout|zeit(stempel)?|elapsed|epoch)(utc|local|elapsed|(in)?({_ANY_UNIT}))?"
    r"|t(ms|us|sec)|millis|secs?|minutes|hours|days"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)(\d\d)(\d\d)(\d\d)")


def _is_named_like_time(name: str) -> bool:
    bare = re.sub(r"[(\[].*[)\]]", "", name.lower()).strip().rpartition(".")[2]
    short = re.fullmatch(rf"t([ _/]+({_ANY_UNIT}))?", bare)
    return bool(short or _TIME_NAME.fullmatch(re.sub(r"[\W_]", "", bare)))


def _usual_columns(table: Table) -> list[int]:
    found = []
    for name in _USUAL:
        try:
            found.append(table.position(name))
        except KeyError:
            continue
    return found


def _stamp_parts(table: Table, column: int) -> tuple[bool, bool]:
    return cells.stamp_parts(table.text(column)[:20].tolist())


def time_candidates(table: Table) -> list[int]:
    """The columns that may hold the time, the likeliest first."""
    every = range(len(table))
    clocks = [k for k in every if _stamp_parts(table, k)[1]]
    dates = [k for k in every if _stamp_parts(table, k) == (True, False)]
    named = [k for k in every if _is_named_like_time(table.names[k])]
    # Clock times take their day from a column of dates, which is then no rival.
    others = [k for k in [*named, *clocks, *dates] if not (clocks and k in dates)]
    return [*dict.fromkeys([*_usual_columns(table), *others])]


def _runs_one_way(ts: np.ndarray) -> bool:
    steps = np.diff(ts[np.isfinite(ts)])
    ups = np.sum(steps > 0)
    downs = np.sum(steps < 0)
    return bool(10 * min(ups, downs) < max(ups, downs))


def time_column(table: Table, used: Sequence[int], notes: list[str]) -> int:
    """The column of times, which is none of those `used` for signals."""
    candidates = [k for k in time_candidates(table) if k not in used]
    if not candidates:
        raise ValueError(f"Give --time COL or --dt STEP. The columns are {table.names}.")
    # "T" and "Ts" may as well be temperatures.
    column = next((k for k in candidates if _runs_one_way(table[k])), candidates[0])
    if column in _usual_columns(table):
        return column
    for k in candidates[candidates.index(column) + 1 :]:
        alike = time_unit(table, k) == time_unit(table, column)
        if alike and _runs_one_way(table[k]) and not np.array_equal(table[k], table[column], True):
            names = f'"{table.names[column]}" and "{table.names[k]}"'
            raise ValueError(f"Both {names} look like times, and they differ. Give --time COL.")
    notes.append(f'The column "{table.names[column]}" was taken for the time.')
    return column


def time_stamps(table: Table, column: int) -> list[str] | None:
    """The column's dates or clock times in a form that `cells` reads; None for plain numbers."""
    text = full_stamps(table, column)
    if all(map(_COMPACT.fullmatch, text)):
        return [_COMPACT.sub(r"\1-\2-\3 \4:\5:\6", cell) for cell in text]
    return text if cells.is_stamp(text[0]) else None


def time_unit(table: Table, column: int) -> str:
    """Seconds for dates, or else the unit that the cells, the name or a row of units state."""
    if time_stamps(table, column):
        return "s"
    for label in [unit_in(table.text(column)[-1]), *labels(table, column)]:
        if label.lower() == "ts":
            continue
        last = "".join(re.findall(r"[^\W\d_]+", label.lower())[-1:])
        for unit, spelled in _UNITS.items():
            if re.fullmatch(rf"(t|time|elapsed(time)?|zeit)?({spelled})", last):
                return unit
    return ""


def read_times(table: Table, column: int) -> np.ndarray:
    """The column as numbers, none of them missing."""
    ts = table[column]
    for line in table.lines[~np.isfinite(ts)][:1]:
        raise ValueError(f'Line {line} has no value for "{table.names[column]}". Fill it in.')
    if ts[0] < 1e13 or not (stamps := time_stamps(table, column)):
        return ts
    try:
        seconds = cells.times(stamps, cells.Conventions(None, None))
    except cells.BadCell as bad:
        raise ValueError(f"The time on line {table.lines[bad.index]} {bad}.") from None
    # From a fixed day, so that the rows of different tags agree.
    day = cells.date_readings(stamps[:1], None)[0][0]
    return seconds + cells.seconds_in_day(stamps[0]) + cells.DAY * day


def are_serial_dates(ts: np.ndarray) -> bool:
    """Whether times look like a spreadsheet's days since 1900, many to a day."""
    return bool(ts.size > 1 and ts[0] > 25_000 and ts[-1] < 75_000 and np.ptp(ts) < 0.05 * ts.size)


def locate(
    flag: str, text: str, ts: np.ndarray, stamps: Sequence[str] | None, day_first: bool | None
) -> float:
    """The value of `--from` or `--to` on the scale of `ts`."""
    text = text.strip()
    if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", text, re.I):
        if not (stamps and _COMPACT.fullmatch(text)):
            return float(text)
        text = _COMPACT.sub(r"\1-\2-\3 \4:\5:\6", text)
    if not cells.is_stamp(text):
        raise ValueError(f'{flag} "{text}" is not a number, a date or a clock time.')
    if not stamps and not are_serial_dates(ts):
        raise ValueError(f'{flag} "{text}" must be a number, as the times of the log are.')
    scale, stamps = (1, stamps) if stamps else (cells.DAY, [serial_as_stamp(ts[0])])
    try:
        return ts[0] + seconds_after(text, stamps, scale * np.ptp(ts), day_first) / scale
    except ValueError as error:
        raise ValueError(f'{flag} "{text}" {error}.') from None
