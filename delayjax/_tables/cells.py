"""What the text of a cell means: a number, a date, a clock time or a gap.

Cells are converted a column at a time, because 1,234 or 01/02/2024 can only be read with the help
of the other cells. What stays ambiguous raises, and is never guessed.
"""

import re
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from .._keywords import Keyword, keyword

_GAPS = frozenset("nan -nan na n/a null none #n/a #nv - -- ---".split()) | {""}  # noqa: SIM905
_NUMBER = re.compile(
    r"[+-]?((\d+([.,]\d+)*|\d{1,3}([ '\u2019]\d{3})+([.,]\d+)?|\d+\.|[.,]\d+)"
    r"([ed][+-]?\d+)?|inf(inity)?)",
    re.I | re.A,
)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[AaPp][Mm])?"
DATE = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4})"
_DATES = rf"{DATE}|[A-Za-z]{{3,9}} \d\d?,? \d{{4}}"
_STAMP = re.compile(rf"(?:({_DATES})(?:[T ,_]+|$))?({CLOCK})? ?(Z|UTC|[+-]\d\d:?\d\d)?")
_DAY_FIRST = ["%d.%m.%Y", "%d.%m.%y"]
_EITHER = ["%d/%m/%Y", "%d-%m-%Y", "%d/%m/%y", "%d-%m-%y"]
_PLAIN = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y"]
_PLAIN += ["%b %d, %Y", "%B %d, %Y", "%b %d %Y"]
# The typographic minus, and the full-width signs, point and digits of East Asian keyboards.
_PLAIN_CHARACTERS = {0x2212: "-"} | {ord(c) + 0xFEE0: c for c in "+-.0123456789"}
SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.I)
DAY = 86400


class BadCell(ValueError):
    """The cell at `index` of a column can't be read; the message says why."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(reason)
        self.index = index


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
    return bool(match and (match[1] or match[2]))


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
        last = "," if cell.rfind(",") > cell.rfind(".") else "."
        if last in cell and last not in marks and cell.count(last) == 1:
            proven = not _GROUPED[last].fullmatch(cell) and _NUMBER.fullmatch(cell)
            marks |= {last: index} if proven else {}
    return marks


def choose_mark(cells: Sequence[str], elsewhere: set[str]) -> str:
    """The decimal mark of a column, given those proven in other columns."""
    own = decimal_marks(cells)
    if len(own) > 1:
        raise BadCell(max(own.values()), "has another decimal mark than the cells above it")
    marked = next((k for k, cell in enumerate(cells) if "," in cell or "." in cell), None)
    if own or marked is None:
        return next(iter(own), ".")
    # Every mark here is followed by three digits, so it may group thousands.
    mark = "," if "," in cells[marked] else "."
    other = ",."[mark == ","]
    whole = any(cell.lstrip("+-").isdigit() and len(cell.lstrip("+-")) > 1 for cell in cells)
    if any(cell.count(mark) > 1 for cell in cells) or (whole and elsewhere == {other}):
        return other
    if elsewhere == {mark} or (mark == "." and not elsewhere and not whole):
        return mark
    option = keyword("decimal")
    raise BadCell(marked, f'is ambiguous: "{mark}" may mark decimals or thousands. Give {option}')


def _number(cell: str, decimal: str) -> float:
    grouping = ",."[decimal == ","]
    whole, mark, fraction = cell.partition(decimal)
    if not _NUMBER.fullmatch(cell) or (
        grouping in whole and not _GROUPED[grouping].fullmatch(whole)
    ):
        raise ValueError
    plain = re.sub(rf"[ '\u2019{grouping}]", "", whole) + "." * bool(mark) + fraction
    return float(plain.lower().replace("d", "e"))


def _each(cells: Sequence[str], read: Callable[[str], float], kind: str) -> np.ndarray:
    values = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        try:
            values[index] = np.nan if is_gap(cell) else read(cell)
        except ValueError:
            raise BadCell(index, f"is not {kind}") from None
    return values


def numbers(cells: Sequence[str], decimal: str) -> np.ndarray:
    """A column of numbers with this decimal mark."""
    return _each(cells, lambda cell: _number(cell, decimal), "a number")


def split_stamp(cell: str) -> tuple[str, str, str]:
    """A stamp's date, clock time and zone, each of which may be empty."""
    if not (match := _STAMP.fullmatch(cell)) or not is_stamp(cell):
        raise ValueError
    return match[1] or "", match[2] or "", match[3] or ""


def seconds_in_day(cell: str) -> float:
    """The seconds since the midnight of a stamp's date, less the offset of its zone."""
    date, clock, zone = split_stamp(cell)
    half = re.search("[ap]m", clock.lower())
    fields = [float(f) for f in clock.lower().rstrip(" apm").replace(",", ".").split(":") if f]
    if not date and not half and len(fields) == 2 and re.search("[.,]", clock):
        fields.insert(0, 0)  # minutes and seconds, with a fraction
    hours, minutes, seconds = [*fields, 0, 0, 0][:3]
    if minutes >= 60 or seconds >= 61 or (half and hours > 12):
        raise ValueError
    hours = hours % 12 + 12 * (half[0] == "pm") if half else hours
    east = int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[-2:])) if len(zone) > 3 else 0
    return 3600 * hours + 60 * (minutes - east) + seconds


def date_readings(cells: Sequence[str], day_first: bool | None) -> list[np.ndarray]:
    """The dates as ordinal days, under each format that suits the column."""
    turned = [form.replace("%d", "%D").replace("%m", "%d").replace("%D", "%m") for form in _EITHER]
    forms = _PLAIN + _DAY_FIRST + _EITHER * (day_first is not False) + turned * (not day_first)
    forms += ["%y/%m/%d", "%y-%m-%d"] * (not day_first)
    readings = []
    failures = []
    for form in forms:
        known: dict[str, float] = {}

        def read(cell: str, form: str = form, known: dict[str, float] = known) -> float:
            if (date := split_stamp(cell)[0]) not in known:
                known[date] = datetime.strptime(date, form).toordinal()
            return known[date]

        try:
            readings.append(_each(cells, read, "a date like those above it"))
        except BadCell as failure:
            failures.append(failure)
    if not readings:
        raise max(failures, key=lambda failure: failure.index)
    return readings


def _days(cells: Sequence[str], day_first: bool | None) -> np.ndarray:
    """The dates as counts of days, if all formats that suit the column agree on their spacing."""
    readings = [days - np.nanmin(days) for days in date_readings(cells, day_first)]
    for at in np.flatnonzero(np.ptp(np.nan_to_num(readings), axis=0))[:1]:
        option = Keyword(python="day_first", command="--dates")
        raise BadCell(at, f"is ambiguous: the day may or may not come first. Give {option}")
    return readings[0]


def stamp_parts(cells: Sequence[str]) -> tuple[bool, bool]:
    """Whether a column begins with dates, and whether with clock times."""
    first = next((split_stamp(cell) for cell in cells[:20] if is_stamp(cell)), ("", "", ""))
    return bool(first[0]), bool(first[1])


def times(cells: Sequence[str], given: Conventions) -> np.ndarray:
    """A column of dates or clock times, as the seconds since its first."""
    seconds = _each(cells, seconds_in_day, "a date or a time")
    present = np.flatnonzero(~np.isnan(seconds)).tolist()
    if any(split_stamp(cells[at])[0] for at in present):
        seconds += DAY * _days(cells, given.day_first)
    elif all(re.fullmatch(r"\d+:\d\d", cells[at]) for at in present):
        raise BadCell(present[0], "is ambiguous: hours and minutes, or minutes and seconds")
    else:
        seconds[present[1:]] += DAY * np.cumsum(np.diff(seconds[present]) < -DAY / 2)  # midnight
    return np.round(seconds - seconds[present[0]], 9)
