"""From the bytes of a text file to rows of cells. This finds its encoding and its delimiter."""

import codecs
import csv
import io
import re

from .._keywords import keyword
from .cells import CLOCK, DATE, is_value, tidy
from .limits import LIMIT_NAME, SIGN, is_limit
from .rows import Row, most_common
from .words import is_worded

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_COMMENT = re.compile(r"\s*(#(?!N/A|NV|DIV/|VALUE|REF!|NUM!|NAME\?|NULL!|#{2,}[,;\t])+|%+|//)\s*")
"""What begins a comment. A spreadsheet's error, such as #N/A, doesn't."""

_WORD = re.compile(
    rf'"[^"]*"|{DATE} {CLOCK}|{CLOCK}(?!\S)|{SIGN} (?:[+-]?[.,]?\d\S*|{LIMIT_NAME}(?!\S))'
    r"|\S+(?: [(\[][^)\]]*[)\]](?!\S))?"
)
"""A cell between spaces. Quoted text, a stamp, a limit or a name with its unit may hold some."""

_STAMP_AND_COMMA = re.compile(rf"{DATE} {CLOCK}[^\s,]*,(?!\d+(\s|$))")
_CONTROL_CHARACTER = re.compile("[\x01-\x08\x0e-\x19]")

_DELIMITERS = "\t;|, "
_SAMPLED_LINES = 200


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark or the zero bytes of UTF-16 show, if any."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding

    # In UTF-16, every second byte of ASCII text is zero.
    opening = data[:2000]
    even_zeros = opening[0::2].count(0)
    odd_zeros = opening[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(opening) / 4:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The file's text. Unless an encoding is given or evident, it is UTF-8 or else cp1252."""
    encoding = encoding or _evident_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(f"The file can't be read as {encoding}: {error}.") from error

    # Digits are the same in all code pages, so a wrong guess can only garble a name.
    option = keyword("encoding")
    notes.append(f"The file is not UTF-8, and was read as cp1252. If a name is off, give {option}.")
    return data.decode("cp1252", errors="replace")


def _split_at_spaces(lines: list[str]) -> list[Row]:
    rows = []
    for number, line in enumerate(lines, start=1):
        cells = [word.strip('"') for word in _WORD.findall(tidy(line))]
        rows.append(Row(number, cells, spaced=line))
    return rows


def _split_as_csv(lines: list[str], delimiter: str) -> list[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = []
    first_line = 1
    for cells in reader:
        # A quote that opens a cell and never closes would swallow the lines after it.
        spans_lines = reader.line_num > first_line
        if spans_lines and any("\n" in cell and cell.count(delimiter) > 1 for cell in cells):
            raise ValueError(f"Line {first_line} opens a quote that runs over the rows below it.")
        rows.append(Row(first_line, [tidy(cell) for cell in cells]))
        first_line = reader.line_num + 1
    return rows


def _split(lines: list[str], delimiter: str) -> list[Row]:
    """The rows that aren't blank."""
    rows = _split_at_spaces(lines) if delimiter == " " else _split_as_csv(lines, delimiter)
    return [row for row in rows if any(row.cells)]


def _plausibility(lines: list[str], delimiter: str) -> float:
    """How well a delimiter cuts these lines into equally many values."""
    rows = [row.cells for line in lines for row in _split([line], delimiter)]
    width = most_common(map(len, rows))
    if width <= 1:
        return 0

    regular_rows = [row for row in rows if len(row) == width]
    cells = [cell for row in regular_rows for cell in row if cell]
    n_readable = sum(is_value(cell) or is_limit(cell) or is_worded(cell) for cell in cells)
    if not n_readable:
        return 0

    # Commas and spaces also occur inside cells, so the others win when in doubt.
    bonus = 0 if delimiter in ", " else 0.4
    readable_share = n_readable / len(cells)
    regular_share = len(regular_rows) / len(rows)
    return (readable_share + bonus) * regular_share**0.5


def _choose_delimiter(lines: list[str]) -> str:
    stride = max(len(lines) // _SAMPLED_LINES, 1)
    sample = [line for line in lines[::stride] if re.search(r"\d", line)]
    scores = {delimiter: _plausibility(sample, delimiter) for delimiter in _DELIMITERS}

    # The space in "2024-01-31 08:00:00,tag,40,Good,kPa" cuts off a value, and may outscore commas.
    n_with_stamp_and_comma = sum(bool(_STAMP_AND_COMMA.search(line)) for line in sample)
    if scores[","] and n_with_stamp_and_comma > len(sample) / 2:
        scores[" "] = 0

    best = max(scores, key=lambda delimiter: scores[delimiter])
    return best if scores[best] else "\t"


def _take_out_comments(lines: list[str]) -> tuple[list[str], dict[int, str]]:
    """The lines with blank ones for comments, and each comment's text by its line number."""
    remaining = []
    comments = {}
    for number, line in enumerate(lines, start=1):
        marker = _COMMENT.match(line)
        if marker:
            comments[number] = line[marker.end() :]
        remaining.append("\n" if marker else line)
    return remaining, comments


def _comment_rows(comments: dict[int, str], delimiter: str) -> list[Row]:
    """Comments are cut into cells too, as they may hold the names."""
    rows = []
    for number, text in comments.items():
        # In "#,time" and "%,K" the marker is a cell: of a column of counts, or a unit.
        if text.startswith(delimiter):
            text = "#" + text
        rows += [row._replace(line=number, comment=True) for row in _split([text], delimiter)]
    return rows


def text_rows(text: str) -> list[Row]:
    """The rows of a text, comments included, in the order of its lines."""
    if len(_CONTROL_CHARACTER.findall(text[:4000])) > 8:
        raise ValueError("The file is not text, XLSX or MAT. Save it as CSV or XLSX.")

    lines = io.StringIO(text.replace("\ufeff", ""), newline=None).readlines()
    lines, comments = _take_out_comments(lines)
    try:
        delimiter = _choose_delimiter(lines)
        rows = _split(lines, delimiter) + _comment_rows(comments, delimiter)
    except csv.Error as error:
        raise ValueError(f"The file can't be cut into cells: {error}.") from error
    return sorted(rows, key=lambda row: row.line)
