"""From the bytes of an XLSX workbook to rows of cells.

Its values become text, so that the later steps treat all files alike.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from typing import TYPE_CHECKING

from .cells import is_value, tidy
from .notes import MissingColumnNote
from .rows import Row

if TYPE_CHECKING:
    from openpyxl import Workbook

_MOST_UNPACKED = 200_000_000  # bytes


def as_text(value: object) -> str:
    """A spreadsheet's value, in a form that can't be misread."""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, datetime | time):
        return value.isoformat(timespec="microseconds")
    if isinstance(value, float) and re.search(r"\.\d{3}$", repr(value)):
        return f"{value}0"  # or the point could be taken to group thousands
    return "" if value is None else tidy(str(value))


@contextmanager
def _opened(data: bytes, formulas: bool = False) -> Iterator["Workbook"]:
    """An open workbook. Sheets are parsed as they are read, so damage may show at any time."""
    import openpyxl

    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).filelist
        if sum(part.file_size for part in parts) > _MOST_UNPACKED:
            limit = _MOST_UNPACKED // 10**6
            raise ValueError(f"Unpacked, it is larger than the limit of {limit} MB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which aren't used
            yield openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, EOFError) as error:
        raise ValueError(f"The file is a damaged workbook, or another archive: {error}") from error


def _unsaved_formulas(data: bytes, sheet: str, blank: set[tuple[int, int]]) -> list[str]:
    """The addresses of the formulas among these cells, given by row and column."""
    with _opened(data, formulas=True) as book:
        page = book[sheet]
        page.reset_dimensions()
        formulas = (cell for row in page.iter_rows() for cell in row if cell.data_type == "f")
        return [cell.coordinate for cell in formulas if (cell.row, cell.column) in blank]


def _shows_percent(number_format: str | None) -> bool:
    """Whether a format multiplies by 100. A % that is quoted or escaped is only text."""
    without_literals = re.sub(r'"[^"]*"|\\.', "", number_format or "")
    return "%" in without_literals


def _sheet_rows(data: bytes, book: "Workbook", sheet: str) -> tuple[list[Row], list[str]]:
    """A sheet's rows, and notes on cells that may not hold what they show."""
    page = book[sheet]
    page.reset_dimensions()  # some programs state them wrongly

    rows = []
    blank = set()
    first_percentage = None
    for line, cells in enumerate(page.iter_rows(), start=1):
        texts = [as_text(cell.value) for cell in cells]
        if any(texts):
            rows.append(Row(line, texts, comment=texts[0].startswith("# ")))

        # Only cells that the file lists have a row. A formula that gave "" has the type of text.
        numeric = [cell for cell in cells if hasattr(cell, "row") and cell.data_type == "n"]
        for cell in numeric:
            if cell.value is None:
                blank.add((cell.row, cell.column))
            elif first_percentage is None and _shows_percent(cell.number_format):
                first_percentage = cell.coordinate

    notes: list[str] = []
    unsaved = _unsaved_formulas(data, sheet, blank) if blank else []
    if unsaved:
        note = MissingColumnNote(
            f"{len(unsaved)} formulas have no saved value, the first in {unsaved[0]}, and were "
            "read as empty. Open the workbook in a spreadsheet and save it."
        )
        notes.append(note)
    if first_percentage is not None:
        notes.append(f"Cells shown as percentages, such as {first_percentage}, hold 40% as 0.4.")
    return rows, notes


def sheet_titles(data: bytes) -> list[str]:
    """The names of the worksheets, in order."""
    with _opened(data) as book:
        return [page.title for page in book.worksheets]


def workbook_rows(data: bytes, sheet: str | None, notes: list[str]) -> list[Row]:
    """The rows of `sheet`, or else of the first that holds numbers, all of one width."""
    with _opened(data) as book:
        if sheet is not None and sheet not in book.sheetnames:
            raise ValueError(f"There is no sheet {sheet!r}, only {book.sheetnames}.")

        titles = [page.title for page in book.worksheets] if sheet is None else [sheet]
        for title in titles:
            rows, sheet_notes = _sheet_rows(data, book, title)
            if not any(is_value(cell) for row in rows for cell in row.cells):
                continue

            if len(titles) > 1:
                notes.append(f'Read the sheet "{title}" of {book.sheetnames}.')
            notes += sheet_notes
            width = max(len(row.cells) for row in rows)
            return [row.with_width(width) for row in rows]
    return []
