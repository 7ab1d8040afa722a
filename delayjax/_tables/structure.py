"""Which of a file's rows are titles, names, units and data.

Loggers put any number of lines around their data, so the columns that hold values are found first,
and the other rows are judged by those.
"""

import re
from collections import Counter
from itertools import pairwise, zip_longest
from typing import NamedTuple

from .cells import SUMMARY, is_gap, is_value, stamp_parts
from .limits import is_limit
from .notes import MissingColumnNote
from .rows import Row, most_common
from .words import is_worded

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%]|(°|º|deg ?)[cf]?|.*\w/\w{1,3}|[mkµu]?(s|v|a|w|pa|hz|bar|g|l|m)|[ckhf]|rpm"
    r"|secs?|seconds|sekunden|mins?|minutes|hours|percent|volts?|celsius|kelvin|units?|psi|ppm|",
    re.I,
)
"""What a row of units may hold. An empty cell matches too."""

_ROWS_FOR_COLUMNS = 500
"""About how many rows, spread over the file, decide which columns hold values."""

_ROWS_FOR_WIDTH = 1000
"""How many of the first rows of data decide the table's width."""

_ROWS_FOR_NAMES = 3
"""How far above the data a row of names is looked for."""


class Structure(NamedTuple):
    """A file's rows by their role. All have one length."""

    headings: list[list[str]]
    """The names, and then any other rows above the data that are as wide."""
    data: list[Row]


def _has_value(row: Row) -> bool:
    return any(map(is_value, row.cells))


def _is_all_gaps(row: Row) -> bool:
    return all(map(is_gap, row.cells))


def _is_text(row: Row) -> bool:
    return not _has_value(row) and not _is_all_gaps(row)


def _is_units(cells: list[str]) -> bool:
    n_units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
    return n_units > len(cells) / 2


def _value_columns(rows: list[Row]) -> list[int]:
    """The columns that mostly hold numbers or times, in the rows that have any."""
    stride = max(len(rows) // _ROWS_FOR_COLUMNS, 1)
    sample = [row for row in rows[::stride] if _has_value(row)]
    if not sample:
        raise ValueError("The file holds no rows of numbers.")

    n_values: Counter[int] = Counter()
    n_filled: Counter[int] = Counter()
    for row in sample:
        for column, cell in enumerate(row.cells):
            if is_value(cell):
                n_values[column] += 1
            # Limits and words count neither way: "BLQ" or "Bad" may as well be a remark.
            if not (is_gap(cell) or is_limit(cell) or is_worded(cell)):
                n_filled[column] += 1

    # In a tie the later rows win, as settings come before the data.
    width = most_common(len(row.cells) for row in reversed(sample))
    return [column for column in range(width) if n_values[column] > n_filled[column] / 2]


def _is_data(row: Row, columns: list[int]) -> bool:
    """Whether the row has all the columns of values, and what it holds there can be read."""
    if len(row.cells) <= columns[-1]:
        return False
    filled = [row.cells[column] for column in columns if not is_gap(row.cells[column])]

    # Without any number, words such as "Error" are names or a footer.
    allows_words = _has_value(row)

    def is_readable(cell: str) -> bool:
        return is_value(cell) or is_limit(cell) or (allows_words and is_worded(cell))

    return bool(filled) and all(map(is_readable, filled))


def _is_label(row: Row, columns: list[int]) -> bool:
    """Text, other than a row whose values are all limits of detection."""
    return _is_text(row) and not _is_data(row, columns)


def _follows_names(row: Row, rows: list[Row]) -> bool:
    above = [other for other in rows if other.line < row.line]
    return any(_is_text(other) and other.extent >= row.extent for other in above[-_ROWS_FOR_NAMES:])


def _first_data_line(rows: list[Row], columns: list[int], notes: list[str]) -> int:
    """The line of the first row of values that no heading follows at once."""
    uncommented = [row for row in rows if not row.comment]
    for row, following in zip_longest(uncommented, uncommented[1:]):
        if not _is_data(row, columns):
            continue
        if following is not None and _is_label(following, columns):
            continue
        if not _is_text(row) or _follows_names(row, rows):
            return row.line
        # Classes of age or size have such names: "site, <5, >65".
        notes.append(f"Line {row.line} was taken for names, and not for limits of detection.")
    raise ValueError("The file holds no regular rows of numbers.")


def _numbers_its_columns(row: Row) -> bool:
    """Whether the row is a name followed by a count of the other columns, as in "time, 1, 2"."""
    if is_value(row.cells[0]) or _is_all_gaps(row):
        return False
    numbers = [cell for cell in row.cells if is_value(cell)]
    if len(numbers) < 2 or len(numbers) != row.extent - 1 or not numbers[0].isdigit():
        return False
    first = int(numbers[0])
    return numbers == [str(first + k) for k in range(len(numbers))]


def _is_heading(row: Row) -> bool:
    """Text; dashes, for no units; or text among columns that are just numbered."""
    is_only_dashes = not "".join(row.cells).strip("-")
    return _is_text(row) or is_only_dashes or _numbers_its_columns(row)


def _as_names(row: Row, width: int) -> list[str] | None:
    """The row's cells as a name for each column, if they are that."""
    if row.extent == width:
        return row.cells[:width]

    # Above columns between spaces, names that hold spaces may be divided in another way.
    if row.spaced is not None:
        for divider in (r"\s*\t\s*|\s{2,}", r"\s*,\s*"):
            cells = re.split(divider, row.spaced.strip())
            if len(cells) == width:
                return cells

    has_unnamed_last_columns = len(row.cells) >= width > row.extent > 1
    return row.cells[:width] if has_unnamed_last_columns else None


def _has_surplus_names(row: Row, first_data: Row, width: int) -> bool:
    """Whether a row names more columns than there are, so that its first names are theirs."""
    # Between spaces, one name may be two words.
    if row.spaced is not None or not _is_text(row) or row.extent <= width:
        return False

    # "Date,Time" may stand over one cell with both.
    for cell, next_name in zip(first_data.cells, row.cells[1:], strict=False):
        has_date, has_clock = stamp_parts([cell])
        if has_date and has_clock and re.search("time|zeit", next_name, re.I):
            return False
    return True


def _without_surplus(above: list[Row], first_data: Row, width: int, notes: list[str]) -> list[Row]:
    """The rows above the data, cut to its width if none of them has a name for each column."""
    candidates = [_as_names(row, width) for row in above if _is_heading(row)]
    if any(names and not _is_units(names) for names in candidates):
        return above

    # The names and their units
    too_wide = [row for row in above[-2:] if _has_surplus_names(row, first_data, width)]
    if too_wide:
        row = too_wide[0]
        note = MissingColumnNote(
            f"Line {row.line} has more names than the rows have cells. The last were taken to have "
            f"no column: {row.cells[width : row.extent]}."
        )
        notes.append(note)
    return [row.with_width(width) if row in too_wide else row for row in above]


def _heading_block(above: list[Row], width: int, columns: list[int]) -> list[Row]:
    """The unbroken run of comments and headings just above the data, nearest first."""
    block: list[Row] = []
    for row in reversed(above):
        # Between spaces, a title's words may include numbers. Just above the data, though, such a
        # row that is as wide as the data is a faulty row of it.
        begins_with_word = row.spaced is not None and not is_value(row.cells[0])
        is_title = begins_with_word and (len(row.cells) != width or bool(block))

        if row.comment or _is_heading(row) or is_title:
            block.append(row)
        elif not block and row.extent > columns[-1]:
            raise ValueError(
                f"Line {row.line} is neither names nor numbers: {row.cells}. Correct it, or begin "
                "it with # to make it a comment."
            )
        else:
            break
    return block


def _check_title(row: Row, width: int, notes: list[str]) -> None:
    """For the row just above data without names: raise if it was meant to hold them."""
    if row.comment:
        return
    if row.extent > 1 and row.spaced is None:
        raise ValueError(
            f"Line {row.line} has {row.extent} names, but the rows below it have {width} "
            "cells. Name each column; or, if commas also mark decimals, use semicolons."
        )
    notes.append(f"Line {row.line} has no name for each column, and was taken for a title.")


def _unlikeliness_as_names(heading: Row) -> tuple[bool, bool, bool]:
    """A sort key. Names don't look like units, are no comment, and leave no column out."""
    return _is_units(heading.cells), heading.comment, "" in heading.cells


def _headings(
    above: list[Row], width: int, columns: list[int], notes: list[str]
) -> list[list[str]]:
    """The rows above the data that have a cell for each column, with the names first."""
    block = _heading_block(above, width, columns)
    headings = []
    for row in block:
        cells = _as_names(row, width)
        if cells and not all(map(is_value, cells)):
            headings.append(row._replace(cells=cells))
    if not headings:
        if block:
            _check_title(block[0], width, notes)
        return []

    if any(not row.comment and not _is_text(row) and _is_data(row, columns) for row in above):
        notes.append("Rows of numbers above the names were taken for settings, and left out.")

    headings.sort(key=_unlikeliness_as_names)  # stable, so the nearest row wins a tie
    return [[" ".join(cell.split()) for cell in heading.cells] for heading in headings]


def _is_footer(row: Row, columns: list[int]) -> bool:
    return _is_label(row, columns) and (row.spaced is not None or row.extent == 1)


def _without_text(
    rows: list[Row], headings: list[list[str]], columns: list[int], notes: list[str]
) -> list[Row]:
    """The data without repeated headings, and without a footer or totals."""
    width = len(headings[0]) if headings else 0
    kept = [row for row in rows if row.cells[:width] not in headings]
    while _is_footer(kept[-1], columns):
        kept.pop()

    # In a column of text, "Total" may be a name like any other.
    first_column_has_values = columns[0] == 0
    while first_column_has_values and len(kept) > 1 and SUMMARY.fullmatch(kept[-1].cells[0]):
        kept.pop()

    if len(kept) < len(rows):
        lines = sorted({row.line for row in rows} - {row.line for row in kept})
        notes.append(f"Lines of text among the data were left out: {lines[:10]}.")
    return kept


def _table_width(above: list[Row], data: list[Row], columns: list[int]) -> int:
    usual_extent = most_common(row.extent for row in data[:_ROWS_FOR_WIDTH])
    least = max(usual_extent, columns[-1] + 1)
    most = max(len(row.cells) for row in data)

    # Columns at the end that are mostly empty count if they have names.
    named = [row.extent for row in above[-_ROWS_FOR_NAMES:] if _is_text(row)]
    return max((extent for extent in named if least <= extent <= most), default=least)


def _check_data(data: list[Row], width: int, columns: list[int], notes: list[str]) -> None:
    """Raise for a row of another width, and note lines that are missing among the rows."""
    for row in data:
        if len(row.cells) <= columns[-1] or any(row.cells[width:]):
            raise ValueError(f"Line {row.line} has {row.extent} cells, but the others {width}.")

    # A blank line after every row is only the file's spacing.
    after_gaps = [row.line for before, row in pairwise(data) if row.line > before.line + 1]
    if 0 < len(after_gaps) < len(data) - 1:
        line = after_gaps[0]
        notes.append(f"Rows without values were left out, the first just above line {line}.")


def find_structure(rows: list[Row], notes: list[str]) -> Structure:
    """Sort the rows by their role, or raise if one fits none."""
    uncommented = [row for row in rows if not row.comment]
    columns = _value_columns(uncommented)
    if not columns:
        raise ValueError("No column of the file holds numbers.")

    first_line = _first_data_line(rows, columns, notes)
    above = [row for row in rows if row.line < first_line]
    data = [row for row in uncommented if row.line >= first_line]
    width = _table_width(above, data, columns)

    above = _without_surplus(above, data[0], width, notes)
    headings = _headings(above, width, columns, notes)
    data = _without_text(data, headings, columns, notes)
    _check_data(data, width, columns, notes)
    return Structure(headings, [row.with_width(width) for row in data])
