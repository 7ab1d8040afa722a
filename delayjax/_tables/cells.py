"""What the text of a cell means: a number, a date, a clock time or a gap.

Cells are converted a column at a time, because 1,234 or 01/02/2024 can only be read with the help
of the other cells. What stays ambiguous raises, and is never guessed.
"""

import re
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import cache
from typing import NamedTuple

import numpy as np

from .._keywords import Keyword, keyword

_GAPS = {"", "nan", "-nan", "na", "n/a", "null", "none", "#n/a", "#nv", "-", "--", "---"}

# Digits may be grouped by points, commas, spaces or apostrophes. Fortran writes exponents with d.
_NUMBER = re.compile(
    r"[+-]?((\d+([.,]\d+)*|\d{1,3}([ '\u2019]\d{3})+([.,]\d+)?|\d+\.|[.,]\d+)"
    r"([ed][+-]?\d+)?|inf(inity)?)",
    re.I | re.A,
)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
"""For each mark, a whole number whose thousands it groups."""
_OTHER_MARK = {".": ",", ",": "."}

CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[AaPp][Mm])?"
DATE = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4})"
_DATES = rf"{DATE}|[A-Za-z]{{3,9}} \d\d?,? \d{{4}}"
_STAMP = re.compile(rf"(?:({_DATES})(?:[T ,_]+|$))?({CLOCK})? ?(Z|UTC|[+-]\d\d:?\d\d)?")

_UNAMBIGUOUS_FORMATS = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d-%b-%Y",
    "%d-%b-%y",
    "%d %b %Y",
    "%d %B %Y",
    "%b %d, %Y",
    "%B %d, %Y",
    "%b %d %Y",
    "%d.%m.%Y",
    "%d.%m.%y",
]
_DAY_FIRST_FORMATS = ["%d/%m/%Y", "%d-%m-%Y", "%d/%m/%y", "%d-%m-%y"]
_DAY_LATER_FORMATS = ["%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y", "%m-%d-%y", "%y/%m/%d", "%y-%m-%d"]

# The typographic minus, and the full-width signs, point and digits of East Asian keyboards.
_PLAIN_CHARACTERS = {0x2212: "-"} | {ord(c) + 0xFEE0: c for c in "+-.0123456789"}
SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.I)
DAY = 86400  # seconds


class BadCell(ValueError):
    """The cell at `index` of a column can't be read; the message says why."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(reason)
        self.index = index


def refuse_first(at_fault: np.ndarray, reason: str) -> None:
    """Raise a `BadCell` for the first cell that is at fault, if any is."""
    if at_fault.any():
        raise BadCell(int(np.argmax(at_fault)), reason)


class Stamp(NamedTuple):
    """The parts of a date or a time, as text. Each may be empty."""

    date: str
    clock: str
    zone: str


class Conventions(NamedTuple):
    """What a user has said about a file."""

    decimal: str | None
    day_first: bool | None


def tidy(cell: str) -> str:
    """A cell without padding, and with plain spaces, signs and digits."""
    if not cell.isascii():
        cell = re.sub("[\u00a0\u202f\u2009]", " ", cell).translate(_PLAIN_CHARACTERS)
    return cell.strip(" \t\r\n\0\x1a\ufeff\u200b")


def is_gap(cell: str) -> bool:
    """Whether a cell marks a missing value."""
    return cell.lower() in _GAPS


def is_stamp(cell: str) -> bool:
    """Whether a cell looks like a date, a clock time or both."""
    match = _STAMP.fullmatch(cell)
    if not match:
        return False
    date, clock, _ = match.groups()
    return bool(date or clock)


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number."""
    return bool(_NUMBER.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a time."""
    return is_number(cell) or is_stamp(cell)


def decimal_marks(cells: Sequence[str]) -> dict[str, int]:
    """For each decimal mark that some cell proves, the first such cell."""
    marks: dict[str, int] = {}
    for index, cell in enumerate(cells):
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if mark in marks or cell.count(mark) != 1:
            continue
        if is_number(cell) and not _GROUPED[mark].fullmatch(cell):
            marks[mark] = index
    return marks


def _is_long_integer(cell: str) -> bool:
    digits = cell.lstrip("+-")
    return digits.isdigit() and len(digits) > 1


def choose_mark(cells: Sequence[str], elsewhere: set[str]) -> str:
    """The decimal mark of a column, given those proven in other columns."""
    proven = decimal_marks(cells)
    if len(proven) > 1:
        raise BadCell(max(proven.values()), "has another decimal mark than the cells above it")
    if proven:
        return next(iter(proven))
    first_marked = next((k for k, cell in enumerate(cells) if "," in cell or "." in cell), None)
    if first_marked is None:
        return "."

    # Every mark here is followed by three digits, so it may group thousands. Whole numbers in
    # the same column speak for that.
    mark = "," if "," in cells[first_marked] else "."
    other = _OTHER_MARK[mark]
    has_integers = any(map(_is_long_integer, cells))
    is_repeated = any(cell.count(mark) > 1 for cell in cells)
    if is_repeated or (has_integers and elsewhere == {other}):
        return other
    if elsewhere == {mark} or (mark == "." and not elsewhere and not has_integers):
        return mark

    option = keyword("decimal")
    reason = f'is ambiguous: "{mark}" may mark decimals or thousands. Give {option}'
    raise BadCell(first_marked, reason)


def _number(cell: str, decimal: str) -> float:
    grouping = _OTHER_MARK[decimal]
    whole, mark, fraction = cell.partition(decimal)
    is_badly_grouped = grouping in whole and not _GROUPED[grouping].fullmatch(whole)
    if not is_number(cell) or is_badly_grouped:
        raise ValueError

    ungrouped = re.sub(rf"[ '\u2019{grouping}]", "", whole)
    plain = f"{ungrouped}.{fraction}" if mark else ungrouped
    return float(plain.lower().replace("d", "e"))


def _read_each(cells: Sequence[str], read: Callable[[str], float], kind: str) -> np.ndarray:
    """Each cell as `read` gives it, or NaN for a gap. `kind` says what a bad cell is not."""
    values = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        try:
            values[index] = np.nan if is_gap(cell) else read(cell)
        except ValueError:
            raise BadCell(index, f"is not {kind}") from None
    return values


def numbers(cells: Sequence[str], decimal: str) -> np.ndarray:
    """A column of numbers with this decimal mark."""
    return _read_each(cells, lambda cell: _number(cell, decimal), "a number")


def split_stamp(cell: str) -> Stamp:
    """A stamp's date, clock time and zone. Raises a `ValueError` for any other cell."""
    match = _STAMP.fullmatch(cell)
    if not match or not is_stamp(cell):
        raise ValueError
    return Stamp(*match.groups(default=""))


def _minutes_east(zone: str) -> int:
    """How far a zone such as +05:30 is ahead of UTC."""
    if zone in ("", "Z", "UTC"):
        return 0
    minutes = 60 * int(zone[1:3]) + int(zone[-2:])
    return -minutes if zone.startswith("-") else minutes


def seconds_in_day(cell: str) -> float:
    """The seconds since the midnight of a stamp's date, minus the offset of its zone."""
    stamp = split_stamp(cell)
    clock = stamp.clock.lower().replace(",", ".")
    is_twelve_hour = clock.endswith(("am", "pm"))
    fields = [float(field) for field in clock.rstrip(" apm").split(":") if field]

    # On its own, 12:34.5 is minutes and seconds.
    if len(fields) == 2 and "." in clock and not stamp.date and not is_twelve_hour:
        fields.insert(0, 0)
    hours, minutes, seconds = [*fields, 0, 0, 0][:3]
    if minutes >= 60 or seconds >= 61 or (is_twelve_hour and hours > 12):  # 60 is a leap second
        raise ValueError

    if is_twelve_hour:
        hours %= 12
        if clock.endswith("pm"):
            hours += 12
    return 3600 * hours + 60 * (minutes - _minutes_east(stamp.zone)) + seconds


def _ordinal_days(cells: Sequence[str], date_format: str) -> np.ndarray:
    @cache  # a log has far fewer dates than rows
    def ordinal(date: str) -> int:
        return datetime.strptime(date, date_format).toordinal()

    def read(cell: str) -> float:
        return ordinal(split_stamp(cell).date)

    return _read_each(cells, read, "a date like those above it")


def date_readings(cells: Sequence[str], day_first: bool | None) -> list[np.ndarray]:
    """The dates as ordinal days, under each format that suits the column."""
    formats = list(_UNAMBIGUOUS_FORMATS)
    if day_first is not False:
        formats += _DAY_FIRST_FORMATS
    if not day_first:
        formats += _DAY_LATER_FORMATS

    readings = []
    failures = []
    for date_format in formats:
        try:
            readings.append(_ordinal_days(cells, date_format))
        except BadCell as failure:
            failures.append(failure)
    if not readings:
        # The format that got furthest is the likeliest, so its failure names the cell at fault.
        raise max(failures, key=lambda failure: failure.index)
    return readings


def _days(cells: Sequence[str], day_first: bool | None) -> np.ndarray:
    """The dates as counts of days, if all formats that suit the column agree on their spacing."""
    readings = [days - np.nanmin(days) for days in date_readings(cells, day_first)]
    disagree = np.ptp(np.nan_to_num(readings), axis=0) > 0
    option = Keyword(python="day_first", command="--dates")
    refuse_first(disagree, f"is ambiguous: the day may or may not come first. Give {option}")
    return readings[0]


def stamp_parts(cells: Sequence[str]) -> tuple[bool, bool]:
    """Whether a column begins with dates, and whether with clock times."""
    for cell in cells[:20]:
        if is_stamp(cell):
            stamp = split_stamp(cell)
            return bool(stamp.date), bool(stamp.clock)
    return False, False


def times(cells: Sequence[str], given: Conventions) -> np.ndarray:
    """A column of dates or clock times, as the seconds since its first."""
    seconds = _read_each(cells, seconds_in_day, "a date or a time")
    present = np.flatnonzero(~np.isnan(seconds)).tolist()

    if any(split_stamp(cells[at]).date for at in present):
        seconds += DAY * _days(cells, given.day_first)
    elif all(re.fullmatch(r"\d+:\d\d", cells[at]) for at in present):
        raise BadCell(present[0], "is ambiguous: hours and minutes, or minutes and seconds")
    else:
        passes_midnight = np.diff(seconds[present]) < -DAY / 2
        seconds[present[1:]] += DAY * np.cumsum(passes_midnight)
    return np.round(seconds - seconds[present[0]], 9)
