"""Columns that grade a signal's values, such as `Quality` with Good and Bad."""

import re

import numpy as np

from .._tables.cells import is_gap
from .._tables.table import Table, holds_numbers
from .._tables.words import is_fault
from .log_layout import LoggedSignal

_QUALITY = r"(?:opc|data)?[ _]?(?:quality|qualität|qual)(?:[ _]?(?:code|flag))?"
_TITLE = re.compile(rf"(?<![a-z])(?:{_QUALITY}|status|flag|q)(?![a-z])|quality$|status$", re.I)
_GOOD = re.compile(r"good.*|ok|valid|normal", re.I)
# OPC DA keeps the quality in the top two bits of a byte: 11 is good, 01 uncertain and 00 bad.
_OPC_GOOD = {"192", "216"}
_OPC_POOR = {str(code) for code in range(0, 96, 4)}


def _letters(name: str) -> str:
    return re.sub(r"[\W_]|[(\[].*[)\]]", "", name.casefold())


def _poor_grades(table: Table, position: int) -> set[str] | None:
    """The cells of a column that mark a value as poor, or None if it isn't one of grades."""
    grades = {cell for cell in set(table.text(position).tolist()) if not is_gap(cell)}
    name = table.names[position]
    poor = set(filter(is_fault, grades))
    if _TITLE.search(name) and grades & _OPC_GOOD and grades <= _OPC_GOOD | _OPC_POOR:
        return grades & _OPC_POOR
    good = set(filter(_GOOD.fullmatch, grades))
    # Without a telling name, a column of nothing but "Bad" is a dead sensor's.
    if (good and grades == good | poor) or (_TITLE.search(name) and (good or poor)):
        return None if holds_numbers(table, position) else poor
    return None


def _is_about(column: int, signal: LoggedSignal, grading: list[int]) -> bool:
    """Whether a column of grades is the signal's: by its name, or else by its place."""
    names = signal.table.names
    subject = _letters(_TITLE.sub("", names[column]))
    owners = [k for k, name in enumerate(names) if k not in grading and _letters(name) == subject]
    if not owners and _TITLE.search(names[column]) and not subject.isdigit() and subject:
        stems = [re.sub("(value|val|pv)$", "", _letters(name)) for name in names]
        owners = [k for k, stem in enumerate(stems) if k not in grading and stem == subject]
    if owners and not subject.isdigit():
        return signal.position in owners
    return len(grading) == 1 or column == signal.position + 1


def poor_rows(signal: LoggedSignal, notes: list[str]) -> np.ndarray:
    """A mask of the rows in which a quality column rejects the signal's value."""
    table = signal.table
    grades = {k: _poor_grades(table, k) for k in range(len(table)) if k != signal.position}
    grading = [k for k, poor in grades.items() if poor is not None]
    mask = np.zeros(table.lines.size, bool)
    for k, poor in grades.items():
        name = table.names[k]
        if poor and _is_about(k, signal, grading):
            marked = np.isin(table.text(k), [*poor])
            mask |= marked
            notes.append(
                f'"{name}" marks {marked.sum()} values of "{signal.name}" as {sorted(poor)}, the '
                f"first on line {table.lines[marked][0]}. They were read as missing."
            )
        elif poor is None and re.fullmatch(_QUALITY, name, re.I) and len({*table.text(k)}) > 1:
            notes.append(f'The codes in "{name}" are not known, so no value was left out for them.')
    return mask
