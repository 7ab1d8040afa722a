"""From a file to rows of cells, as text. This finds the file's kind, and calls its reader."""

from pathlib import Path

from .delimited import decode, text_rows
from .matlab import is_matlab, matlab_columns
from .rows import Row
from .workbook import as_text, sheet_titles, workbook_rows

MOST_BYTES = 50_000_000

# How files begin
_ZIP = b"PK\x03\x04"
_COMPOUND_DOCUMENT = b"\xd0\xcf\x11\xe0"


def _read_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        if path.stat().st_size <= MOST_BYTES:
            # A pipe states no size, so the reading is limited too.
            data = file.read(MOST_BYTES + 1)
            if len(data) <= MOST_BYTES:
                return data
    raise ValueError(f"The file is larger than the limit of {MOST_BYTES // 10**6} MB.")


def _matlab_rows(data: bytes, notes: list[str]) -> list[Row]:
    """The names as line 0, so that a sample's line is its index in MATLAB."""
    columns = matlab_columns(data, notes)
    floats = [column.astype(float).tolist() for column in columns.values()]

    rows = [Row(0, list(columns))]
    for line, values in enumerate(zip(*floats, strict=True), start=1):
        rows.append(Row(line, [as_text(value) for value in values]))
    return rows


def sheet_names(path: Path) -> list[str]:
    """The sheets of a workbook; none for another kind of file."""
    if not path.is_file():
        return []  # a pipe can be read only once
    data = _read_bytes(path)
    return sheet_titles(data) if data.startswith(_ZIP) else []


def read_rows(path: Path, encoding: str | None, sheet: str | None, notes: list[str]) -> list[Row]:
    """The rows of a file, whose kind is told by its content and not by its name."""
    data = _read_bytes(path)
    if data.startswith(_COMPOUND_DOCUMENT):
        raise ValueError("The file is an old or encrypted workbook. Save it as XLSX or CSV.")
    if data.startswith(_ZIP):
        return workbook_rows(data, sheet, notes)
    if is_matlab(data, path.suffix):
        return _matlab_rows(data, notes)
    return text_rows(decode(data, encoding, notes))
