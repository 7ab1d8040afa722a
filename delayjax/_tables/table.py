"""`read_table`, and the `Table` that it returns.

A table keeps its cells as text and converts a column only when asked, so a column of remarks
doesn't keep the others from being read.
"""

import copy
import operator
import re
import unicodedata
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

import numpy as np

from .cells import BadCell, Conventions
from .column import Key, make_columns
from .limits import Censored, Limit, with_limits
from .sources import read_rows
from .structure import Structure, find_structure
from .words import describe


def _folded(name: str) -> str:
    """A name without what a user can't be expected to match: case, spaces and forms of letters."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def _without_unit(name: str) -> str:
    return _folded(re.sub(r"\s*[(\[].*[)\]]\s*$", "", name))


def _matches(name: str, heading: list[str]) -> list[int]:
    """The positions of a name in a heading, by the strictest comparison that finds any."""
    folded = _folded(name)
    comparisons = [(str, name), (_folded, folded), (_without_unit, folded)]
    for form, wanted in comparisons:
        found = [position for position, cell in enumerate(heading) if form(cell) == wanted]
        if found:
            return found
    return []


class Table:
    """Named columns of numbers: `table["T1"]`, or `table[0]` by position.

    A name matches whatever its case and spaces, and without a unit in brackets. A column that
    holds anything but numbers, times and gaps raises when it is asked for; `censored` reads one
    with limits of detection.

    Attributes:
        names: The columns' names; their positions as text if the file has none.
        lines: For each row, its line in the file.
        notes: What the reader assumed or left out.
    """

    def __init__(self, source: str, found: Structure, given: Conventions, notes: list[str]) -> None:
        # A column with neither a heading nor a cell is dropped.
        texts = list(zip(*(row.cells for row in found.data), strict=True))
        kept = [
            position
            for position, text in enumerate(texts)
            if any(text) or any(heading[position] for heading in found.headings)
        ]
        self._source = source
        self._columns = make_columns([texts[position] for position in kept], given)
        self._headings = [[heading[position] for position in kept] for heading in found.headings]

        names = self._headings[0] if self._headings else [""] * len(kept)
        self.names = [name or str(position) for position, name in enumerate(names)]
        self.lines = np.array([row.line for row in found.data])
        self.notes = notes

        # A group keeps the whole file's columns and lines, and has only some of their rows.
        self._rows = np.arange(self.lines.size)
        self._file_lines = self.lines

        if self._columns[0].holds_values:
            self._read(0)  # a label here marks a row, such as a total, that spoils every column

    def position(self, column: str | int) -> int:
        """Where a column is. Text that is no name, but a number, counts as a position."""
        if isinstance(column, str):
            for heading in [self.names, *self._headings[1:]]:
                found = _matches(column, heading)
                if len(found) > 1:
                    raise KeyError(f'"{column}" names the columns {found}. Give a position.')
                if found:
                    return found[0]
            if not column.strip().isdecimal():
                raise KeyError(f'{self._source} has no column "{column}", only {self.names}.')

        position = int(column) if isinstance(column, str) else operator.index(column)
        if not -len(self) <= position < len(self):
            raise IndexError(f"{self._source} has columns 0 to {len(self) - 1}, not {position}.")
        return position % len(self)

    def __getitem__(self, column: str | int) -> np.ndarray:
        """A column as floats, with NaN for gaps; dates and clock times as elapsed seconds."""
        values, below, above = self._read(column)
        limit_rows = self._rows[below | above]
        if limit_rows.size:
            advice = f"Use table.censored({column!r}), which gives the values and their masks"
            reason = f"is a limit of detection, not a measurement. {advice}"
            raise self._error(column, limit_rows[0], reason)
        return values

    def censored(self, column: str | int, limit: Limit = None) -> Censored:
        """A column with limits of detection, such as `<50` or `>1e6`, as `(values, below, above)`.

        Where a mask is set, the value is the limit: `Data(ts, values, below=below, above=above)`.

        Args:
            column: Its name or position.
            limit: The value of cells that state none, such as `BLQ` or `<LOD`: a number, or one for
                each row. If there are such cells on both sides, a tuple `(lower, upper)`.

        Raises:
            ValueError: If a cell is neither a number, a limit nor a gap, or if it needs `limit`.
        """
        stated = self._read(column)
        try:
            return with_limits(stated, limit)
        except BadCell as bad:
            raise self._error(column, self._rows[bad.index], str(bad)) from None

    def groups(self, column: str | int) -> dict[Key, "Table"]:
        """A table for each value in a column, such as a subject, in order of first appearance.

        The keys are numbers if the column holds only numbers, and otherwise its text; codes with
        a leading zero stay text. Dates and clock times still count from the first of the file.

        Raises:
            ValueError: If a row has no value in that column, or the last is a lone total or mean.
        """
        try:
            keys = self._columns[self.position(column)].keys(self._rows)
        except BadCell as bad:
            raise self._error(column, bad.index, str(bad)) from None

        members: dict[Key, list[int]] = {}
        for key, row in zip(keys, map(int, self._rows), strict=True):
            members.setdefault(key, []).append(row)
        return {key: self._with_rows(np.array(rows)) for key, rows in members.items()}

    def text(self, column: str | int) -> np.ndarray:
        """A column as the text in the file."""
        text = self._columns[self.position(column)].text
        return np.array([text[row] for row in map(int, self._rows)])

    def _read(self, column: str | int) -> Censored:
        position = self.position(column)
        try:
            found = self._columns[position].read(self._rows)
        except BadCell as bad:
            raise self._error(column, bad.index, str(bad)) from None

        for clause in describe(self.text(position).tolist()):
            note = f'In "{self.names[position]}", {clause}.'
            if note not in self.notes:
                self.notes.append(note)
        return found

    def _error(self, column: str | int, row: int, reason: str) -> ValueError:
        position = self.position(column)
        place = f'{self._source}, line {self._file_lines[row]}, column "{self.names[position]}"'
        return ValueError(f'{place}: "{self._columns[position].text[row]}" {reason}.')

    def _with_rows(self, rows: np.ndarray) -> "Table":
        part = copy.copy(self)
        part._rows = rows
        part.lines = self._file_lines[rows]
        part.names = list(self.names)
        part.notes = list(self.notes)
        return part

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __repr__(self) -> str:
        return "\n".join([f"Table of {self.lines.size} rows: {self.names}", *self.notes])


def labels(table: Table, position: int) -> list[str]:
    """A column's name, and its cells in the other headings, such as a row of units."""
    return [heading[position] for heading in table._headings]


def full_stamps(table: Table, position: int) -> list[str]:
    """A column's text, with clock times after their dates if another column has those."""
    stamps = table._columns[position].stamps
    return [stamps[row] for row in map(int, table._rows)]


def holds_numbers(table: Table, position: int) -> bool:
    """Whether a column mostly holds numbers, and not times or text."""
    column = table._columns[position]
    return column.holds_values and not column.holds_times


def read_table(
    path: str | PathLike[str],
    *,
    decimal: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read CSV, TSV, columns between spaces, XLSX or MAT, of up to 50 MB.

    Args:
        path: The file.
        decimal: `"."` or `","`, for a file in which 1,234 could mean either.
        day_first: Whether 01/02/2024 is in February, for a file that leaves it open.
        encoding: For a file that has no byte-order mark and is neither UTF-8 nor cp1252.
        sheet: The name of a workbook's sheet; by default the first that holds numbers.

    Raises:
        ValueError: If the file is too large, irregular or ambiguous. The message names the line.

    Example:
        >>> table = dj.read_table("step_test.csv")
        >>> data = dj.Data(table["time"], table["temperature"])
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", got {decimal!r}.')
    file = Path(path)
    notes = []
    try:
        rows = read_rows(file, encoding, sheet, notes)
        found = find_structure(rows, notes)
    except ValueError as error:
        raise ValueError(f"{file.name}: {error}") from None
    return Table(file.name, found, Conventions(decimal, day_first), notes)
