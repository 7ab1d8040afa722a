"""The notes on a log: all that the command assumed in reading it, as findings."""

import enum

from .._inference.findings import Finding, Severity


class LogKind(enum.StrEnum):
    """What a note on a log is about."""

    TABLE = enum.auto()
    """One of `Table.notes`, which are text."""
    SHEET = enum.auto()
    LONG_FORMAT = enum.auto()
    TIME_COLUMN = enum.auto()
    SERIAL_DATES = enum.auto()
    FALLING_TIME = enum.auto()
    NEWEST_FIRST = enum.auto()
    REPEATED_ROWS = enum.auto()
    POOR_QUALITY = enum.auto()
    UNKNOWN_QUALITY = enum.auto()
    HELD_INPUT = enum.auto()
    LATE_INPUT = enum.auto()
    MISSING_OUTPUTS = enum.auto()
    CUT = enum.auto()
    INPUT_BEFORE_CUT = enum.auto()
    DROPOUTS = enum.auto()


def note(kind: LogKind, statement: str, **values: object) -> Finding:
    """A note, whose `statement` is a template that `values` fill in."""
    return Finding(kind, statement, values, severity=Severity.NOTE)
