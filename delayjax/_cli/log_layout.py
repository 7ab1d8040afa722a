"""Where a log keeps each signal: in a column of its own, or in the rows that carry its tag."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .._tables.table import Table, holds_numbers
from .._tables.words import is_worded

_VALUE_NAME = re.compile(
    r"(\w*[ _.]|tag|raw|num(eric)?)?"  # a prefix
    r"(val(ue)?|wert|messwert|reading)"
    r"( ?[(\[].*)?"  # a unit in brackets
)
_MOST_TAGS_LISTED = 30


class LoggedSignal(NamedTuple):
    """A column of a table, which in long format has only the rows of one tag."""

    name: str
    table: Table
    position: int


class LogLayout(NamedTuple):
    """The signals that were asked for, in that order, and the column of tags if there is one."""

    signals: list[LoggedSignal]
    tag: int | None


def _matching_tags(wanted: str, tags: Sequence[str]) -> list[str]:
    """The tag that is spelled so; or else all that differ only in case."""
    if wanted in tags:
        return [wanted]
    return [tag for tag in tags if tag.casefold() == wanted.strip().casefold()]


def _tag_column(table: Table, wanted: Sequence[str]) -> int | None:
    """The column that lists the most of the names, if any lists one."""
    counts = {}
    for column in range(len(table)):
        if not holds_numbers(table, column):
            tags = list(set(table.text(column).tolist()))
            counts[column] = sum(bool(_matching_tags(name, tags)) for name in wanted)

    if not any(counts.values()):
        return None
    return max(counts, key=lambda column: counts[column])


def _value_column(table: Table, taken: Sequence[int]) -> int:
    """The one column besides those `taken` that is named like values, or else that holds any."""
    others = [k for k in range(len(table)) if k not in taken]
    named = [k for k in others if _VALUE_NAME.fullmatch(table.names[k].lower())]
    numeric = [k for k in others if holds_numbers(table, k)]
    worded = [k for k in others if is_worded(table.text(k)[0])]

    candidates = named or numeric or worded
    if len(candidates) != 1:
        raise ValueError(f"Give --value COL, the column of the tags' values, among {table.names}.")
    return candidates[0]


def _in_tagged_rows(
    table: Table, wanted: Sequence[str], tag_column: int, value_column: int
) -> list[LoggedSignal]:
    # By each tag's text: the keys of `groups` may be numbers.
    groups = {str(group.text(tag_column)[0]): group for group in table.groups(tag_column).values()}
    tags = list(groups)

    signals = []
    for name in wanted:
        matches = _matching_tags(name, tags)
        if len(matches) != 1:
            listed = tags[:_MOST_TAGS_LISTED]
            raise KeyError(f'"{table.names[tag_column]}" has no tag "{name}", only {listed}.')
        signals.append(LoggedSignal(matches[0], groups[matches[0]], value_column))
    return signals


def _in_columns(table: Table, wanted: Sequence[str]) -> list[LoggedSignal]:
    return [LoggedSignal(table.names[k], table, k) for k in map(table.position, wanted)]


def find_layout(
    table: Table, wanted: Sequence[str], tag: str | None, value: str | None, times: Sequence[int]
) -> LogLayout:
    """Find the signals, as columns or else as tags.

    Args:
        table: The log.
        wanted: The signals' names.
        tag: The column of tags, if the user has named it; and likewise `value`, that of values.
        times: Columns that may hold the time, and so hold no tag's values.

    Raises:
        LookupError: If the table lacks one of the signals.
    """
    if tag is None and value is None:
        try:
            return LogLayout(_in_columns(table, wanted), tag=None)
        except KeyError:
            if _tag_column(table, wanted) is None:
                raise

    tag_column = _tag_column(table, wanted) if tag is None else table.position(tag)
    if tag_column is None:
        raise KeyError(f"No column lists the tags {wanted}. Give --tag COL among {table.names}.")

    if value is None:
        value_column = _value_column(table, taken=[tag_column, *times])
    else:
        value_column = table.position(value)
    if value_column == tag_column:
        raise ValueError(f'--tag and --value both name the column "{table.names[tag_column]}".')

    return LogLayout(_in_tagged_rows(table, wanted, tag_column, value_column), tag_column)
