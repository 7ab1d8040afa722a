"""From the bytes of a file to rows of cells, as text.

This finds the file's kind, encoding and delimiter. A workbook's values become text too, so that the
later steps treat all files alike.
"""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from .._keywords import keyword
from .cells import CLOCK, DATE, is_value, tidy
from .limits import LIMIT_NAME, SIGN, is_limit
from .matlab import is_matlab, matlab_columns
from .notes import MissingColumnNote
from .words import is_worded

if TYPE_CHECKING:
    from openpyxl import Workbook

MOST_BYTES = 50_000_000
_MOST_UNPACKED = 4 * MOST_BYTES
_ZIP = b"PK\x03\x04"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_COMMENT = re.compile(r"\s*(#(?!N/A|NV|DIV/|VALUE|REF!|NUM!|NAME\?|NULL!|#{2,}[,;\t])+|%+|//)\s*")
_WORD = re.compile(
    rf'"[^"]*"|{DATE} {CLOCK}|{CLOCK}(?!\S)|{SIGN} (?:[+-]?[.,]?\d\S*|{LIMIT_NAME}(?!\S))'
    r"|\S+(?: [(\[][^)\]]*[)\]](?!\S))?"
)
_STAMP_AND_COMMA = re.compile(rf"{DATE} {CLOCK}[^\s,]*,(?!\d+(\s|$))")


class Row(NamedTuple):
    """The cells of a line that isn't blank."""

    line: int
    cells: list[str]
    comment: bool = False
    spaced: str | None = None
    """The line's text, if only white space divides it."""


def _read_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        data = b"" if path.stat().st_size > MOST_BYTES else file.read(MOST_BYTES + 1)
    if max(len(data), path.stat().st_size) > MOST_BYTES:
        raise ValueError(f"The file is larger than the limit of {MOST_BYTES // 10**6} MB.")
    return data


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    even, odd = (data[start:2000:2].count(0) for start in (0, 1))
    if encoding is None and max(even, odd) > min(len(data), 2000) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(f"The file can't be read as {encoding}: {error}.") from error
    # Digits are the same in all code pages, so a wrong guess can only garble a name.
    option = keyword("encoding")
    notes.append(f"The file is not UTF-8, and was read as cp1252. If a name is off, give {option}.")
    return data.decode("cp1252", errors="replace")


def _split(lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        words = ([word.strip('"') for word in _WORD.findall(tidy(line))] for line in lines)
        return [Row(k + 1, cells, False, lines[k]) for k, cells in enumerate(words) if any(cells)]
    # A quote that opens a cell and never closes would swallow the lines after it.
    strict = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = []
    first = 1
    for cells in strict:
        if strict.line_num > first and any(
            cell.count(delimiter) > 1 for cell in cells if "\n" in cell
        ):
            raise ValueError(f"Line {first} opens a quote that runs over the rows below it.")
        rows.append(Row(first, [tidy(cell) for cell in cells]))
        first = strict.line_num + 1
    return [row for row in rows if any(row.cells)]


def _plausibility(lines: list[str], delimiter: str) -> float:
    """How well a delimiter cuts these lines into equally many values."""
    rows = [row.cells for line in lines for row in _split([line], delimiter)]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    cells = [cell for row in rows if len(row) == width for cell in row if cell]
    share = sum(is_value(cell) or is_limit(cell) or is_worded(cell) for cell in cells) / max(
        len(cells), 1
    )
    regular = sum(len(row) == width for row in rows) / max(len(rows), 1)
    # Commas and spaces also occur inside cells, so the others win when in doubt.
    return (share + 0.4 * (delimiter in "\t;|")) * regular**0.5 if width > 1 and share else 0


def _delimiter(lines: list[str]) -> str:
    digits = [line for line in lines[:: max(len(lines) // 200, 1)] if re.search(r"\d", line)]
    scores = {delimiter: _plausibility(digits, delimiter) for delimiter in "\t;|, "}
    # The space in "2024-01-31 08:00:00,tag,40,Good,kPa" cuts off a value, and may outscore commas.
    if scores[","] and 2 * sum(bool(_STAMP_AND_COMMA.search(line)) for line in digits) > len(
        digits
    ):
        scores[" "] = 0
    best = max(scores, key=lambda delimiter: scores[delimiter])
    return best if scores[best] else "\t"


def _text_rows(text: str) -> list[Row]:
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:4000])) > 8:
        raise ValueError("The file is not text, XLSX or MAT. Save it as CSV or XLSX.")
    lines = io.StringIO(text.replace("\ufeff", ""), newline=None).readlines()
    remarks = {k: line[m.end() :] for k, line in enumerate(lines) if (m := _COMMENT.match(line))}
    lines = ["\n" if k in remarks else line for k, line in enumerate(lines)]
    try:
        delimiter = _delimiter(lines)
        rows = _split(lines, delimiter)
        for k, remark in remarks.items():
            # "#,time" names a column of counts, and "%,K" gives units.
            cut = _split(["#" * remark.startswith(delimiter) + remark], delimiter)
            rows += [row._replace(line=k + 1, comment=True) for row in cut]
    except csv.Error as error:
        raise ValueError(f"The file can't be cut into cells: {error}.") from error
    return sorted(rows, key=lambda row: row.line)


def _as_text(value: object) -> str:
    """A spreadsheet's value, in a form that can't be misread."""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, datetime | time):
        return value.isoformat(timespec="microseconds")
    if isinstance(value, float) and re.search(r"\.\d{3}$", repr(value)):
        return f"{value}0"
    return "" if value is None else tidy(str(value))


@contextmanager
def _workbook(data: bytes, formulas: bool = False) -> Iterator["Workbook"]:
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
    with _workbook(data, formulas=True) as book:
        page = book[sheet]
        page.reset_dimensions()
        formulas = (cell for row in page.iter_rows() for cell in row if cell.data_type == "f")
        return [cell.coordinate for cell in formulas if (cell.row, cell.column) in blank]


def _sheet_rows(data: bytes, book: "Workbook", sheet: str, notes: list[str]) -> list[Row]:
    page = book[sheet]
    rows = []
    blank = set()
    percent = []
    page.reset_dimensions()  # some programs state them wrongly
    for line, cells in enumerate(page.iter_rows(), 1):
        text = [_as_text(cell.value) for cell in cells]
        rows += [Row(line, text, text[0][:2] == "# ")] if any(text) else []
        # Only cells that the file lists have a row. A formula that gave "" has the type of text.
        for cell in (cell for cell in cells if hasattr(cell, "row") and cell.data_type == "n"):
            if cell.value is None:
                blank.add((cell.row, cell.column))
            elif not percent and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
                percent.append(cell.coordinate)
    if blank and (unsaved := _unsaved_formulas(data, sheet, blank)):
        note = MissingColumnNote(
            f"{len(unsaved)} formulas have no saved value, the first in {unsaved[0]}, and were "
            "read as empty. Open the workbook in a spreadsheet and save it."
        )
        notes.append(note)
    notes += [f"Cells shown as percentages, such as {at}, hold 40% as 0.4." for at in percent]
    return rows


def _workbook_rows(data: bytes, sheet: str | None, notes: list[str]) -> list[Row]:
    with _workbook(data) as book:
        if sheet is not None and sheet not in book.sheetnames:
            raise ValueError(f"There is no sheet {sheet!r}, only {book.sheetnames}.")
        titles = [page.title for page in book.worksheets] if sheet is None else [sheet]
        for title in titles:
            rows = _sheet_rows(data, book, title, own := [])
            if any(is_value(cell) for row in rows for cell in row.cells):
                notes += [f'Read the sheet "{title}" of {book.sheetnames}.'] * (len(titles) > 1)
                notes += own
                blank = [""] * max(len(row.cells) for row in rows)
                return [row._replace(cells=(row.cells + blank)[: len(blank)]) for row in rows]
    return []


def _matlab_rows(data: bytes, notes: list[str]) -> list[Row]:
    """The names as line 0, so that a sample's line is its index in MATLAB."""
    columns = matlab_columns(data, notes)
    samples = zip(*(column.astype(float).tolist() for column in columns.values()), strict=True)
    rows = [Row(k, [*map(_as_text, values)]) for k, values in enumerate(samples, 1)]
    return [Row(0, [*columns]), *rows]


def sheet_names(path: Path) -> list[str]:
    """The sheets of a workbook; none for another kind of file."""
    if not path.is_file() or not (data := _read_bytes(path)).startswith(_ZIP):
        return []  # a pipe can be read only once
    with _workbook(data) as book:
        return [page.title for page in book.worksheets]


def read_rows(path: Path, encoding: str | None, sheet: str | None, notes: list[str]) -> list[Row]:
    """The rows of a file, whose kind is told by its content and not by its name."""
    data = _read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an old or encrypted workbook. Save it as XLSX or CSV.")
    if data.startswith(_ZIP):
        return _workbook_rows(data, sheet, notes)
    if is_matlab(data, path.suffix):
        return _matlab_rows(data, notes)
    return _text_rows(_decode(data, encoding, notes))
