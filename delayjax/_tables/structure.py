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
from .sources import Row
from .words import is_worded

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%]|(°|º|deg ?)[cf]?|.*\w/\w{1,3}|[mkµu]?(s|v|a|w|pa|hz|bar|g|l|m)|[ckhf]|rpm"
    r"|secs?|seconds|sekunden|mins?|minutes|hours|percent|volts?|celsius|kelvin|units?|psi|ppm|",
    re.I,
)


class Structure(NamedTuple):
    """A file's rows by their role. All have one length."""

    headings: list[list[str]]
    """The names, and then any other rows above the data that are as wide."""
    data: list[Row]


def _extent(row: Row) -> int:
    return max(k for k, cell in enumerate(row.cells) if cell) + 1


def _value_columns(rows: list[Row]) -> list[int]:
    """The columns that mostly hold numbers or times, in the rows that have any."""
    sample = [
        row.cells for row in rows[:: max(len(rows) // 500, 1)] if any(map(is_value, row.cells))
    ]
    if not sample:
        raise ValueError("The file holds no rows of numbers.")
    values = Counter(k for cells in sample for k, cell in enumerate(cells) if is_value(cell))
    # Limits and words count neither way: "BLQ" or "Bad" may as well stand in a column of remarks.
    filled = Counter(
        k
        for cells in sample
        for k, cell in enumerate(cells)
        if not is_gap(cell) and not is_limit(cell) and not is_worded(cell)
    )
    width = Counter(map(len, sample[::-1])).most_common(1)[0][0]
    return [k for k in range(width) if 2 * values[k] > filled[k]]


def _is_text(row: Row) -> bool:
    return not any(map(is_value, row.cells)) and not all(map(is_gap, row.cells))


def _is_data(row: Row, columns: list[int]) -> bool:
    own = [row.cells[k] for k in columns if k < len(row.cells)]
    filled = [cell for cell in own if not is_gap(cell)]
    # Without any number, words such as "Error" are names or a footer.
    numbered = any(map(is_value, row.cells))
    readable = all(is_value(c) or is_limit(c) or (numbered and is_worded(c)) for c in filled)
    return len(own) == len(columns) and readable and bool(filled)


def _is_label(row: Row, columns: list[int]) -> bool:
    """Text, other than a row whose values are all limits of detection."""
    return _is_text(row) and not _is_data(row, columns)


def _follows_names(row: Row, rows: list[Row]) -> bool:
    nearest = [other for other in rows if other.line < row.line][-3:]
    return any(_is_text(other) and _extent(other) >= _extent(row) for other in nearest)


def _first_data(rows: list[Row], columns: list[int], notes: list[str]) -> int:
    """The line of the first row of values that no heading follows at once."""
    plain = [row for row in rows if not row.comment]
    for row, following in zip_longest(plain, plain[1:]):
        if not _is_data(row, columns) or (following and _is_label(following, columns)):
            continue
        if not _is_text(row) or _follows_names(row, rows):
            return row.line
        # Classes of age or size have such names: "site, <5, >65".
        notes.append(f"Line {row.line} was taken for names, and not for limits of detection.")
    raise ValueError("The file holds no regular rows of numbers.")


def _is_heading(row: Row) -> bool:
    """Text, or text among columns that are just numbered."""
    counts = [cell for cell in row.cells if is_value(cell)]
    first = int(counts[0]) if counts and counts[0].isdigit() else 0
    numbered = counts == [str(k + first) for k in range(len(counts))]
    worded = not is_value(row.cells[0]) and not all(map(is_gap, row.cells))
    no_units = not "".join(row.cells).strip("-")
    return (
        _is_text(row) or no_units or (worded and numbered and len(counts) == _extent(row) - 1 > 1)
    )


def _aligned(row: Row, width: int) -> list[str] | None:
    """The row's cells as a name for each column, if they are that."""
    options = [row.cells[: _extent(row)]]
    if row.spaced is not None:
        options += [re.split(gap, row.spaced.strip()) for gap in (r"\s*\t\s*|\s{2,}", r"\s*,\s*")]
    fitting = [cells for cells in options if len(cells) == width]
    padded = len(row.cells) >= width > _extent(row) > 1
    return fitting[0] if fitting else row.cells[:width] if padded else None


def _has_surplus_names(row: Row, first: Row, width: int) -> bool:
    """Whether a row names more columns than there are, so that its first names are theirs."""
    # Between spaces, one name may be two words. "Date,Time" may stand over one cell with both.
    joined = any(
        stamp_parts([cell]) == (True, True) and re.search("time|zeit", following, re.I)
        for cell, following in zip(first.cells, row.cells[1:], strict=False)
    )
    return row.spaced is None and _is_text(row) and _extent(row) > width and not joined


def _without_surplus(above: list[Row], first: Row, width: int, notes: list[str]) -> list[Row]:
    """The rows above the data, cut to its width if none of them has a name for each column."""
    fitting = [_aligned(row, width) for row in above if _is_heading(row)]
    if any(cells and not _is_units(cells) for cells in fitting):
        return above
    surplus = [row for row in above[-2:] if _has_surplus_names(row, first, width)]
    for row in surplus[:1]:
        note = MissingColumnNote(
            f"Line {row.line} has more names than the rows have cells. The last were taken to have "
            f"no column: {row.cells[width : _extent(row)]}."
        )
        notes.append(note)
    return [row._replace(cells=row.cells[:width]) if row in surplus else row for row in above]


def _headings(
    above: list[Row], width: int, columns: list[int], notes: list[str]
) -> list[list[str]]:
    block: list[Row] = []
    for row in reversed(above):
        wordy = row.spaced is not None and not is_value(row.cells[0])
        wordy = wordy and (len(row.cells) != width or bool(block))
        if row.comment or _is_heading(row) or wordy:
            block.append(row)
        elif not block and _extent(row) > columns[-1]:
            raise ValueError(
                f"Line {row.line} is neither names nor numbers: {row.cells}. Correct it, or begin "
                "it with # to make it a comment."
            )
        else:
            break
    wide = [(row, cells) for row in block if (cells := _aligned(row, width))]
    wide = [(row, cells) for row, cells in wide if not all(map(is_value, cells))]
    if wide and any(
        _is_data(row, columns) for row in above if not row.comment and not _is_text(row)
    ):
        notes.append("Rows of numbers above the names were taken for settings, and left out.")
    for row in block[:1] if not wide else []:
        if _extent(row) > 1 and not row.comment and row.spaced is None:
            raise ValueError(
                f"Line {row.line} has {_extent(row)} names, but the rows below it have {width} "
                "cells. Name each column; or, if commas also mark decimals, use semicolons."
            )
        if not row.comment:
            notes.append(f"Line {row.line} has no name for each column, and was taken for a title.")
    # Names are the nearest row that is no comment and doesn't look like units.
    wide.sort(key=lambda item: (_is_units(item[1]), item[0].comment, "" in item[1]))
    return [[" ".join(cell.split()) for cell in cells] for _, cells in wide]


def _is_units(cells: list[str]) -> bool:
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)


def _without_text(
    rows: list[Row], headings: list[list[str]], columns: list[int], notes: list[str]
) -> list[Row]:
    """The data without repeated headings, and without a footer or totals."""
    kept = (
        [row for row in rows if row.cells[: len(headings[0])] not in headings] if headings else rows
    )
    while _is_label(kept[-1], columns) and (kept[-1].spaced is not None or _extent(kept[-1]) == 1):
        kept = kept[:-1]
    # In a column of text, "Total" may be a name like any other.
    while columns[0] == 0 and len(kept) > 1 and SUMMARY.fullmatch(kept[-1].cells[0]):
        kept = kept[:-1]
    if len(kept) < len(rows):
        lines = sorted({row.line for row in rows} - {row.line for row in kept})
        notes.append(f"Lines of text among the data were left out: {lines[:10]}.")
    return kept


def find_structure(rows: list[Row], notes: list[str]) -> Structure:
    """Sort the rows by their role, or raise if one fits none."""
    plain = [row for row in rows if not row.comment]
    columns = _value_columns(plain)
    if not columns:
        raise ValueError("No column of the file holds numbers.")
    first = _first_data(rows, columns, notes)
    data = [row for row in plain if row.line >= first]
    above = [row for row in rows if row.line < data[0].line]
    sample = data[:1000]
    least = max(Counter(map(_extent, sample)).most_common(1)[0][0], columns[-1] + 1)
    most = max(len(row.cells) for row in data)
    # Columns at the end that are mostly empty count if they have names.
    named = [_extent(row) for row in above[-3:] if _is_text(row) and least <= _extent(row) <= most]
    width = max(named, default=least)
    headings = _headings(_without_surplus(above, data[0], width, notes), width, columns, notes)
    data = _without_text(data, headings, columns, notes)
    for row in data:
        if len(row.cells) <= columns[-1] or any(row.cells[width:]):
            raise ValueError(f"Line {row.line} has {_extent(row)} cells, but the others {width}.")
    skipped = [b.line for a, b in pairwise(data) if b.line > a.line + 1]
    if 0 < len(skipped) < len(data) - 1:
        notes.append(f"Rows without values were left out, the first just above line {skipped[0]}.")
    blank = [""] * width
    return Structure(headings, [row._replace(cells=(row.cells + blank)[:width]) for row in data])
