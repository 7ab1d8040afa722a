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
        filled = [cell for cell in text[:200] if not cells.is_gap(cell) and not is_limit(cell)]
        filled = [cell for cell in filled if not words.is_worded(cell)]
        self.holds_values = 2 * sum(map(cells.is_value, filled)) > len(filled)
        self.holds_times = 2 * sum(map(cells.is_stamp, filled)) > len(filled)

    @cached_property
    def _times(self) -> np.ndarray:
        return cells.times(self.stamps, self._given)

    @cached_property
    def _split(self) -> tuple[np.ndarray, Sequence[str]]:
        sides, numbers = zip(*map(split_limit, self.text), strict=True)
        return np.array(sides), [*map(words.plain, numbers)]

    @cached_property
    def _decimal(self) -> str:
        return self._given.decimal or cells.choose_mark(self._split[1], self._marks)

    def read(self, rows: np.ndarray) -> Censored:
        """These rows as floats, with NaN for a gap and for a limit that states no number."""
        if self.holds_times:
            return Censored(self._times[rows], *np.zeros((2, rows.size), bool))
        sides, numbers = self._split
        decimal = self._decimal
        try:
            words.check_unmixed(_picked(self.text, rows))
            values = cells.numbers(_picked(numbers, rows), decimal)
        except BadCell as bad:
            raise BadCell(rows[bad.index], str(bad)) from None
        return Censored(values, sides[rows] == BELOW, sides[rows] == ABOVE)

    def keys(self, rows: np.ndarray) -> Sequence[Key]:
        """These rows as names of groups: numbers if all cells are, and otherwise text."""
        own = _picked(self.text, rows)
        # Among words, "none" or "NA" may well name a group.
        for row, cell in zip(rows, own, strict=True):
            if not cell or (self._holds_only_numbers and cells.is_gap(cell)):
                raise BadCell(row, "puts its row in no group. Fill it in")
        if cells.SUMMARY.fullmatch(own[-1]) and self.text.count(own[-1]) == 1:
            raise BadCell(rows[-1], "looks like a summary, not a group. Remove or rename that row")
        # A leading zero marks a code, such as 007.
        if not self._holds_only_numbers or self._has_leading_zero:
            return own
        return [*map(_number_key, own, map(float, self.read(rows).values))]

    @cached_property
    def _holds_only_numbers(self) -> bool:
        return all(cells.is_number(cell) or cells.is_gap(cell) for cell in self.text)

    @cached_property
    def _has_leading_zero(self) -> bool:
        return any(re.match(r"0\d", cell) for cell in self.text)


def _picked(text: Sequence[str], rows: np.ndarray) -> list[str]:
    return [text[row] for row in map(int, rows)]


def _number_key(cell: str, value: float) -> int | float:
    """A whole number as an int. Digits are read directly, as a float would round a long code."""
    return int(cell) if cell.isdecimal() else int(value) if value.is_integer() else value


def _with_dates(texts: Sequence[Sequence[str]]) -> list[Sequence[str]]:
    """The columns; those of clock times after the dates of the nearest column of dates."""
    kinds = [cells.stamp_parts(text) for text in texts]
    dated = [k for k, kind in enumerate(kinds) if kind == (True, False)]

    def joined(position: int) -> Sequence[str]:
        if kinds[position] != (False, True) or not dated:
            return texts[position]
        dates = texts[min(dated, key=lambda k: abs(k - position))]
        pairs = zip(dates, texts[position], strict=True)
        return [clock if cells.is_gap(clock) else f"{date} {clock}" for date, clock in pairs]

    return [joined(position) for position in range(len(texts))]


def make_columns(texts: Sequence[Sequence[str]], given: Conventions) -> list[Column]:
    """The columns of a file, each with what it needs to know of the others."""
    samples = ([words.plain(split_limit(cell)[1]) for cell in text[:2000]] for text in texts)
    marks = {mark for sample in samples for mark in cells.decimal_marks(sample)}
    return [Column(*pair, given, marks) for pair in zip(texts, _with_dates(texts), strict=True)]
