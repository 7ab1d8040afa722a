"""Where a log keeps each signal: in a column of its own, or in the rows that carry its tag."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .._tables.table import Table, holds_numbers
from .._tables.words import is_worded

_VALUE = re.compile(r"(\w*[ _.]|tag|raw|num(eric)?)?(val(ue)?|wert|messwert|reading)( ?[(\[].*)?")


class LoggedSignal(NamedTuple):
    """A column of a table, which in long format has only the rows of one tag."""

    name: str
    table: Table
    position: int


class LogLayout(NamedTuple):
    """The signals that were asked for, in that order, and the column of tags if there is one."""

    signals: list[LoggedSignal]
    tag: int | None


def _matches(wanted: str, tags: Sequence[str]) -> list[str]:
    folded = [tag for tag in tags if tag.casefold() == wanted.strip().casefold()]
    return [wanted] if wanted in tags else folded


def _tag_column(table: Table, wanted: Sequence[str]) -> int | None:
    """The column that lists the most of the names, if any lists one."""
    counts = {}
    for k in range(len(table)):
        if not holds_numbers(table, k):
            tags = [*set(table.text(k).tolist())]
            counts[k] = sum(bool(_matches(name, tags)) for name in wanted)
    return max(counts, key=lambda k: counts[k]) if any(counts.values()) else None


def _value_column(table: Table, taken: Sequence[int | None]) -> int:
    free = [k for k in range(len(table)) if k not in taken]
    named = [k for k in free if _VALUE.fullmatch(table.names[k].lower())]
    numeric = [k for k in free if holds_numbers(table, k)]
    worded = [k for k in free if is_worded(table.text(k)[0])]
    found = named or numeric or worded
    if len(found) != 1:
        raise ValueError(f"Give --value COL, the column of the tags' values, among {table.names}.")
    return found[0]


def _tagged(table: Table, tag: int, value: int, wanted: Sequence[str]) -> list[LoggedSignal]:
    groups = {str(group.text(tag)[0]): group for group in table.groups(tag).values()}
    signals = []
    for name in wanted:
        found = _matches(name, [*groups])
        if len(found) != 1:
            raise KeyError(f'"{table.names[tag]}" has no tag "{name}", only {[*groups][:30]}.')
        signals.append(LoggedSignal(found[0], groups[found[0]], value))
    return signals


def _in_columns(table: Table, wanted: Sequence[str]) -> list[LoggedSignal]:
    return [LoggedSignal(table.names[k], table, k) for k in map(table.position, wanted)]


def find_layout(
    table: Table, wanted: Sequence[str], tag: str | None, value: str | None, times: Sequence[int]
) -> LogLayout:
    """Find the signals, as columns or else as tags. The columns `times` hold no tag's values.

    Raises:
        LookupError: If the table lacks one of them.
    """
    if tag is None and value is None:
        try:
            return LogLayout(_in_columns(table, wanted), None)
        except KeyError:
            if _tag_column(table, wanted) is None:
                raise
    tags = _tag_column(table, wanted) if tag is None else table.position(tag)
    if tags is None:
        raise KeyError(f"No column lists the tags {wanted}. Give --tag COL among {table.names}.")
    values = _value_column(table, [tags, *times]) if value is None else table.position(value)
    if values == tags:
        raise ValueError(f'--tag and --value both name the column "{table.names[tags]}".')
    return LogLayout(_tagged(table, tags, values, wanted), tags)
