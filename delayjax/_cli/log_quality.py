"""Columns that grade a signal's values, such as `Quality` with Good and Bad."""

import re

import numpy as np

from .._inference.findings import Finding
from .._tables.cells import is_gap
from .._tables.table import Table, holds_numbers
from .._tables.words import is_fault
from .log_layout import LoggedSignal
from .log_notes import LogKind, note

_QUALITY = r"(?:opc|data)?[ _]?(?:quality|qualität|qual)(?:[ _]?(?:code|flag))?"
_TITLE = re.compile(rf"(?<![a-z])(?:{_QUALITY}|status|flag|q)(?![a-z])|quality$|status$", re.I)
_GOOD = re.compile(r"good.*|ok|valid|normal", re.I)
# OPC DA keeps the quality in the top two bits of a byte: 11 is good, 01 uncertain and 00 bad.
_OPC_GOOD = {"192", "216"}
_OPC_POOR = {str(code) for code in range(0, 96, 4)}


def _letters(name: str) -> str:
    """A name in lower case, without punctuation or anything in brackets."""
    return re.sub(r"[\W_]|[(\[].*[)\]]", "", name.casefold())


def _poor_grades(table: Table, position: int) -> set[str] | None:
    """The cells of a column that mark a value as poor, or None if it isn't one of grades."""
    grades = {cell for cell in set(table.text(position).tolist()) if not is_gap(cell)}
    is_titled = bool(_TITLE.search(table.names[position]))
    if is_titled and grades & _OPC_GOOD and grades <= _OPC_GOOD | _OPC_POOR:
        return grades & _OPC_POOR

    good = set(filter(_GOOD.fullmatch, grades))
    poor = set(filter(is_fault, grades))
    # Without a telling name, a column of nothing but "Bad" is a dead sensor's.
    holds_grades = (good or poor) if is_titled else (good and grades == good | poor)
    return poor if holds_grades and not holds_numbers(table, position) else None


def _named_owners(names: list[str], column: int, grading: list[int]) -> list[int]:
    """The columns that one of grades is named after: "Level" or "Level PV" for "Level Quality"."""
    subject = _letters(_TITLE.sub("", names[column]))
    if subject.isdigit():  # "Quality 2" only counts
        return []

    others = {k: _letters(name) for k, name in enumerate(names) if k not in grading}
    owners = [k for k, letters in others.items() if letters == subject]
    if owners or not subject or not _TITLE.search(names[column]):
        return owners
    return [k for k, letters in others.items() if re.sub("(value|val|pv)$", "", letters) == subject]


def _is_about(column: int, signal: LoggedSignal, grading: list[int]) -> bool:
    """Whether one of the `grading` columns is the signal's: by its name, or else by its place."""
    if owners := _named_owners(signal.table.names, column, grading):
        return signal.position in owners
    return len(grading) == 1 or column == signal.position + 1


def _has_unknown_codes(table: Table, column: int) -> bool:
    """For a column without grades that are known: whether it is named for them, and varies."""
    is_named = re.fullmatch(_QUALITY, table.names[column], re.I)
    return bool(is_named) and len(set(table.text(column))) > 1


def poor_rows(signal: LoggedSignal, notes: list[Finding]) -> np.ndarray:
    """A mask of the rows in which a quality column rejects the signal's value."""
    table = signal.table
    poor_grades = {k: _poor_grades(table, k) for k in range(len(table)) if k != signal.position}
    grading = [k for k, poor in poor_grades.items() if poor is not None]

    rejected = np.zeros(table.lines.size, bool)
    for column, poor in poor_grades.items():
        if poor and _is_about(column, signal, grading):
            marked = np.isin(table.text(column), list(poor))
            rejected |= marked
            marks = note(
                LogKind.POOR_QUALITY,
                '"{column}" marks {count} values of "{signal}" as {grades}, the first on line '
                "{line}. They were read as missing.",
                column=table.names[column],
                count=marked.sum(),
                signal=signal.name,
                grades=sorted(poor),
                line=table.lines[marked][0],
            )
            notes.append(marks)
        elif poor is None and _has_unknown_codes(table, column):
            statement = 'The codes in "{column}" are not known, so no value was left out for them.'
            notes.append(note(LogKind.UNKNOWN_QUALITY, statement, column=table.names[column]))
    return rejected
