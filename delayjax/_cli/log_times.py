"""A log's times: their column, their unit, and where `--from` and `--to` fall among them."""

import re
from collections.abc import Sequence

import numpy as np

from .._inference.findings import Finding
from .._tables import cells
from .._tables.moments import seconds_after, serial_as_stamp
from .._tables.table import Table, full_stamps, labels
from .._tables.words import unit_in
from .log_notes import LogKind, note
from .log_samples import is_newest_first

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
"""A date and a clock time as one number, such as 20240131080000."""
_LEAST_COMPACT = 1e13
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.I)


def _spelled_out(compact: str) -> str:
    return _COMPACT.sub(r"\1-\2-\3 \4:\5:\6", compact)


def _is_named_like_time(name: str) -> bool:
    without_brackets = re.sub(r"[(\[].*[)\]]", "", name.lower()).strip()
    bare = without_brackets.split(".")[-1]  # the field of a struct, as in "data.time"
    is_t_with_unit = re.fullmatch(rf"t([ _/]+({_ANY_UNIT}))?", bare)
    return bool(is_t_with_unit or _TIME_NAME.fullmatch(re.sub(r"[\W_]", "", bare)))


def _usual_columns(table: Table) -> list[int]:
    """Those with a name that leaves no doubt, so that taking one needs no note."""
    found = []
    for name in _USUAL:
        try:
            found.append(table.position(name))
        except KeyError:
            continue
    return found


def time_candidates(table: Table) -> list[int]:
    """The columns that may hold the time, the likeliest first."""
    clocks = []
    dates = []
    for column in range(len(table)):
        has_date, has_clock = cells.stamp_parts(table.text(column)[:20].tolist())
        if has_clock:
            clocks.append(column)
        elif has_date:
            dates.append(column)

    named = [column for column, name in enumerate(table.names) if _is_named_like_time(name)]
    others = [*named, *clocks, *dates]
    if clocks:  # they take their day from a column of dates, which is then no candidate itself
        others = [column for column in others if column not in dates]
    return list(dict.fromkeys([*_usual_columns(table), *others]))


def _runs_one_way(ts: np.ndarray) -> bool:
    """Whether the values nearly always rise, or nearly always fall."""
    steps = np.diff(ts[np.isfinite(ts)])
    ups = np.sum(steps > 0)
    downs = np.sum(steps < 0)
    return bool(10 * min(ups, downs) < max(ups, downs))


def _is_other_time(table: Table, other: int, chosen: int) -> bool:
    """Whether a column could as well be the time as the `chosen` one, but has other values."""
    return (
        time_unit(table, other) == time_unit(table, chosen)
        and _runs_one_way(table[other])
        and not np.array_equal(table[other], table[chosen], equal_nan=True)
    )


def time_column(table: Table, used: Sequence[int], notes: list[Finding]) -> int:
    """The column of times, which is none of those `used` for signals."""
    candidates = [k for k in time_candidates(table) if k not in used]
    if not candidates:
        raise ValueError(f"Give --time COL or --dt STEP. The columns are {table.names}.")

    # "T" and "Ts" may as well be temperatures.
    column = next((k for k in candidates if _runs_one_way(table[k])), candidates[0])
    if column in _usual_columns(table):
        return column

    for other in candidates[candidates.index(column) + 1 :]:
        if _is_other_time(table, other, column):
            names = f'"{table.names[column]}" and "{table.names[other]}"'
            raise ValueError(f"Both {names} look like times, and they differ. Give --time COL.")

    statement = 'The column "{name}" was taken for the time.'
    notes.append(note(LogKind.TIME_COLUMN, statement, name=table.names[column]))
    return column


def time_stamps(table: Table, column: int) -> list[str] | None:
    """The column's dates or clock times in a form that `cells` reads; None for plain numbers."""
    text = full_stamps(table, column)
    if all(map(_COMPACT.fullmatch, text)):
        return [_spelled_out(cell) for cell in text]
    return text if cells.is_stamp(text[0]) else None


def time_unit(table: Table, column: int) -> str:
    """Seconds for dates, or else the unit that the cells, the name or a row of units state."""
    if time_stamps(table, column):
        return "s"
    for label in [unit_in(table.text(column)[-1]), *labels(table, column)]:
        words = re.findall(r"[^\W\d_]+", label.lower())
        if not words or label.lower() == "ts":  # that is a plural, and not "t" in seconds
            continue
        for unit, spelled in _UNITS.items():
            if re.fullmatch(rf"(t|time|elapsed(time)?|zeit)?({spelled})", words[-1]):
                return unit
    return ""


def _as_numbers(table: Table, column: int) -> np.ndarray:
    """The times as numbers, none of them missing. Compact dates become seconds."""
    ts = table[column]
    empty_lines = table.lines[~np.isfinite(ts)]
    if empty_lines.size:
        name = table.names[column]
        raise ValueError(f'Line {empty_lines[0]} has no value for "{name}". Fill it in.')

    stamps = time_stamps(table, column) if ts[0] >= _LEAST_COMPACT else None
    if not stamps:
        return ts
    try:
        seconds = cells.times(stamps, cells.Conventions(None, None))
    except cells.BadCell as bad:
        raise ValueError(f"The time on line {table.lines[bad.index]} {bad}.") from None

    # From a fixed day, so that the rows of different tags agree.
    first_day = cells.date_readings(stamps[:1], None)[0].item()
    return seconds + cells.seconds_in_day(stamps[0]) + cells.DAY * first_day


def read_times(table: Table, column: int, is_one_tag: bool) -> np.ndarray:
    """The time of each row. If `is_one_tag`, the table has only some of the file's rows."""
    ts = _as_numbers(table, column)
    stamps = time_stamps(table, column)
    if not stamps:
        return ts

    # A table lets clock times pass midnight only forward, and only in the order of all its rows.
    date, _, _ = cells.split_stamp(stamps[0])
    if not date and (is_one_tag or is_newest_first(ts)):
        return np.unwrap(ts, period=cells.DAY) - cells.DAY * np.round(ts[0] / cells.DAY)
    return ts


def are_serial_dates(ts: np.ndarray) -> bool:
    """Whether times look like a spreadsheet's days since 1900, many to a day."""
    is_modern = ts.size > 1 and ts[0] > 25_000 and ts[-1] < 75_000  # from 1968 to 2105
    return bool(is_modern and np.ptp(ts) < 0.05 * ts.size)


def locate(
    flag: str, text: str, ts: np.ndarray, stamps: Sequence[str] | None, day_first: bool | None
) -> float:
    """The value of `--from` or `--to` on the scale of `ts`."""
    text = text.strip()
    if stamps and _COMPACT.fullmatch(text):
        text = _spelled_out(text)
    if _PLAIN_NUMBER.fullmatch(text):
        return float(text)
    if not cells.is_stamp(text):
        raise ValueError(f'{flag} "{text}" is not a number, a date or a clock time.')

    if stamps:
        seconds_per_unit = 1
    elif are_serial_dates(ts):
        seconds_per_unit = cells.DAY
        stamps = [serial_as_stamp(ts[0])]
    else:
        raise ValueError(f'{flag} "{text}" must be a number, as the times of the log are.')

    try:
        seconds = seconds_after(text, stamps, seconds_per_unit * np.ptp(ts), day_first)
    except ValueError as error:
        raise ValueError(f'{flag} "{text}" {error}.') from None
    return ts[0] + seconds / seconds_per_unit
