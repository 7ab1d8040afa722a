"""One column of a file, converted when it is first asked for.

A table and its groups share their columns. So the whole file settles a decimal mark or the order
of a date, and a value is the same in a group as in the table.
"""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from . import cells, words
from .cells import BadCell, Conventions
from .limits import ABOVE, BELOW, Censored, is_limit, split_limit

Key = str | int | float
"""A cell as the name of a group."""

_CELLS_FOR_KIND = 200
"""How many of a column's first cells decide whether it holds numbers, times or text."""

_CELLS_FOR_MARKS = 2000
"""How many of each column's first cells are searched for a proof of the decimal mark."""


class Column:
    """The cells of one column. `rows` are positions among them, and so is a `BadCell`'s index.

    Args:
        text: The cells.
        stamps: The same, with their dates if they are clock times.
        given: What the user has said about the file.
        marks: The decimal marks that any column proves.
    """

    def __init__(
        self, text: Sequence[str], stamps: Sequence[str], given: Conventions, marks: set[str]
    ) -> None:
        self.text = text
        self.stamps = stamps
        self._given = given
        self._marks = marks

        telling = [
            cell
            for cell in text[:_CELLS_FOR_KIND]
            if not (cells.is_gap(cell) or is_limit(cell) or words.is_worded(cell))
        ]
        self.holds_values = sum(map(cells.is_value, telling)) > len(telling) / 2
        self.holds_times = sum(map(cells.is_stamp, telling)) > len(telling) / 2

    @cached_property
    def _times(self) -> np.ndarray:
        return cells.times(self.stamps, self._given)

    @cached_property
    def _sides_and_numbers(self) -> tuple[np.ndarray, Sequence[str]]:
        return _sides_and_numbers(self.text)

    @cached_property
    def _decimal(self) -> str:
        _, numbers = self._sides_and_numbers
        return self._given.decimal or cells.choose_mark(numbers, self._marks)

    def read(self, rows: np.ndarray) -> Censored:
        """These rows as floats, with NaN for a gap and for a limit that states no number."""
        if self.holds_times:
            return Censored(
                self._times[rows], below=np.zeros(rows.size, bool), above=np.zeros(rows.size, bool)
            )

        sides, numbers = self._sides_and_numbers
        decimal = self._decimal  # outside the `try`, as its errors count in the whole column
        try:
            words.check_unmixed(_picked(self.text, rows))
            values = cells.numbers(_picked(numbers, rows), decimal)
        except BadCell as bad:
            raise BadCell(rows[bad.index], str(bad)) from None
        return Censored(values, sides[rows] == BELOW, sides[rows] == ABOVE)

    def keys(self, rows: np.ndarray) -> Sequence[Key]:
        """These rows as names of groups: numbers if all cells are, and otherwise text."""
        picked = _picked(self.text, rows)
        # Among words, "none" or "NA" may well name a group.
        for row, cell in zip(rows, picked, strict=True):
            if not cell or (self._holds_only_numbers and cells.is_gap(cell)):
                raise BadCell(row, "puts its row in no group. Fill it in")

        last = picked[-1]
        if cells.SUMMARY.fullmatch(last) and self.text.count(last) == 1:
            raise BadCell(rows[-1], "looks like a summary, not a group. Remove or rename that row")

        # A leading zero marks a code, such as 007.
        if not self._holds_only_numbers or self._has_leading_zero:
            return picked
        values = self.read(rows).values.tolist()
        return [_number_key(cell, value) for cell, value in zip(picked, values, strict=True)]

    @cached_property
    def _holds_only_numbers(self) -> bool:
        return all(cells.is_number(cell) or cells.is_gap(cell) for cell in self.text)

    @cached_property
    def _has_leading_zero(self) -> bool:
        return any(re.match(r"0\d", cell) for cell in self.text)


def _sides_and_numbers(text: Sequence[str]) -> tuple[np.ndarray, Sequence[str]]:
    """Each cell's side of a limit of detection, and its number as plain text."""
    sides, numbers = zip(*map(split_limit, text), strict=True)
    return np.array(sides), [words.plain(number) for number in numbers]


def _picked(text: Sequence[str], rows: np.ndarray) -> list[str]:
    return [text[row] for row in map(int, rows)]


def _number_key(cell: str, value: float) -> int | float:
    """A whole number as an int. Digits are read directly, as a float would round a long code."""
    if cell.isdecimal():
        return int(cell)
    return int(value) if value.is_integer() else value


def _with_dates(texts: Sequence[Sequence[str]]) -> list[Sequence[str]]:
    """The columns; those of clock times after the dates of the nearest column of dates."""
    date_columns = []
    clock_columns = []
    for position, text in enumerate(texts):
        has_date, has_clock = cells.stamp_parts(text)
        if has_date and not has_clock:
            date_columns.append(position)
        elif has_clock and not has_date:
            clock_columns.append(position)

    def joined(position: int) -> Sequence[str]:
        if position not in clock_columns or not date_columns:
            return texts[position]
        nearest = min(date_columns, key=lambda other: abs(other - position))
        pairs = zip(texts[nearest], texts[position], strict=True)
        return [clock if cells.is_gap(clock) else f"{date} {clock}" for date, clock in pairs]

    return [joined(position) for position in range(len(texts))]


def make_columns(texts: Sequence[Sequence[str]], given: Conventions) -> list[Column]:
    """The columns of a file, each with what it needs to know of the others."""
    marks = set()
    for text in texts:
        _, numbers = _sides_and_numbers(text[:_CELLS_FOR_MARKS])
        marks.update(cells.decimal_marks(numbers))

    pairs = zip(texts, _with_dates(texts), strict=True)
    return [Column(text, stamps, given, marks) for text, stamps in pairs]
