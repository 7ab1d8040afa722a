"""From a log's rows to samples: in order of time, once each, and with every input filled in."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._inference.findings import Finding
from .log_notes import LogKind, note

_TOO_COARSE = "Most times repeat, so they are too coarse for the samples. Give --dt."


class LogSamples(NamedTuple):
    """Signals on common times. `values` and `lines` have a column for each signal."""

    ts: np.ndarray
    values: np.ndarray
    lines: np.ndarray
    """The file's line of each value."""
    rows: np.ndarray
    """For each sample, the row of the table that gives its time."""
    logged: np.ndarray
    """Like `values`: false where a tag has no row at that time."""

    def take(self, which: np.ndarray) -> "LogSamples":
        """The samples at these positions, or under this mask."""
        return LogSamples(*(field[which] for field in self))


def is_newest_first(ts: np.ndarray) -> bool:
    """Whether the time mostly falls."""
    return bool(np.sum(np.diff(ts) < 0) > np.sum(np.diff(ts) > 0))


def _reversed(samples: LogSamples, is_held: np.ndarray) -> LogSamples:
    """From the bottom up, with the old value first wherever two rows mark a step."""
    order = np.arange(samples.ts.size)[::-1].copy()
    ts = samples.ts[order]
    u = samples.values[order][:, is_held]
    # A stable sort by falling time leaves the two rows of a step as they were: old value first.
    # Reversing has then put the new value first, which shows in the rows on either side.
    for k in np.flatnonzero(np.diff(ts[:-1]) == 0):
        first_is_new = np.array_equal(u[k], u[k + 2])
        second_is_old = k == 0 or np.array_equal(u[k + 1], u[k - 1])
        if first_is_new and second_is_old:
            order[[k, k + 1]] = order[[k + 1, k]]
    return samples.take(order)


def _first_copies(samples: LogSamples) -> np.ndarray:
    """The positions of the rows that repeat no earlier one. As bytes, NaN equals NaN."""
    first: dict[bytes, int] = {}
    for k, row in enumerate(np.column_stack([samples.ts, samples.values])):
        first.setdefault(row.tobytes(), k)
    return np.array(list(first.values()))


def _mostly_repeat(ts: np.ndarray) -> bool:
    gaps = np.diff(ts)
    return bool(gaps.size > 0 and 2 * np.sum(gaps == 0) >= gaps.size)


def _without_copies(samples: LogSamples, is_held: np.ndarray, notes: list[Finding]) -> LogSamples:
    """Drop the copies of an export that doubled its rows, or of two exports that overlap."""
    distinct = samples.take(_first_copies(samples))
    mostly_repeat = _mostly_repeat(samples.ts)

    # Under a coarse clock some rows are equal by chance, but others then differ in an output.
    is_step = np.nan_to_num(np.diff(distinct.values[:, is_held], axis=0), nan=1).any(axis=1)
    if mostly_repeat and np.any((np.diff(distinct.ts) == 0) & ~is_step):
        raise ValueError(_TOO_COARSE)

    n_copies = samples.ts.size - distinct.ts.size
    if not n_copies:
        return samples
    if mostly_repeat or np.any(np.diff(samples.ts) < 0):
        statement = "{count} rows repeat an earlier row, and were left out."
        notes.append(note(LogKind.REPEATED_ROWS, statement, count=n_copies))
        return distinct

    statement = "{count} rows repeat the row before them, and count as further measurements."
    notes.append(note(LogKind.REPEATED_ROWS, statement, count=n_copies))
    return samples


def in_order(samples: LogSamples, is_held: np.ndarray, notes: list[Finding]) -> LogSamples:
    """The samples by rising time. `is_held` marks the signals that may step, unlike outputs."""
    if is_newest_first(samples.ts):
        statement = "The newest row comes first, so the rows were read from the bottom up."
        notes.append(note(LogKind.NEWEST_FIRST, statement))
        samples = _reversed(samples, is_held)
    samples = _without_copies(samples, is_held, notes)

    backward_lines = samples.lines[1:, 0][np.diff(samples.ts) < 0]
    if backward_lines.size:
        raise ValueError(f"The time runs backward on line {backward_lines[0]}. Sort or split it.")
    if samples.ts.size > 2 and _mostly_repeat(samples.ts) and not is_held.all():
        raise ValueError(_TOO_COARSE)
    return samples


def _numbered(ts: np.ndarray) -> list[tuple[float, int]]:
    """Each time with the count of its earlier occurrences, which keeps a step's two rows apart."""
    seen: Counter[float] = Counter()
    keys = []
    for t in ts.tolist():
        keys.append((t, seen[t]))
        seen[t] += 1
    return keys


def merged(tags: Sequence[LogSamples]) -> LogSamples:
    """The samples of single tags, on the times of them all."""
    keys_of_tags = [_numbered(tag.ts) for tag in tags]
    all_keys = sorted({key for keys in keys_of_tags for key in keys})
    sample_of_key = {key: sample for sample, key in enumerate(all_keys)}

    shape = len(all_keys), len(tags)
    values = np.full(shape, np.nan)
    lines = np.zeros(shape, int)
    rows = np.zeros(len(all_keys), int)
    for column, (tag, keys) in enumerate(zip(tags, keys_of_tags, strict=True)):
        at = [sample_of_key[key] for key in keys]
        values[at, column] = tag.values[:, 0]
        lines[at, column] = tag.lines[:, 0]
        rows[at] = tag.rows

    # Where a tag has no row, messages name the line of another tag at that time.
    logged = lines > 0
    lines = np.where(logged, lines, lines.max(axis=1, keepdims=True))
    ts = np.array([t for t, _ in all_keys])
    return LogSamples(ts, values, lines, rows, logged)


def _held(name: str, values: np.ndarray, lines: np.ndarray, notes: list[Finding]) -> np.ndarray:
    """A signal with each gap filled with the last value before it. Gaps at the start remain."""
    own_position = np.where(np.isnan(values), 0, np.arange(values.size))
    held = values[np.maximum.accumulate(own_position)]
    is_filled = np.isnan(values) & ~np.isnan(held)
    if not is_filled.any():
        return held

    statement = (
        '"{name}" has no value at {count} times, the first on line {line}, and was held at its '
        "last value, as if logged on change."
    )
    evidence = {"name": name, "count": is_filled.sum(), "line": lines[is_filled][0]}
    # Among regular samples, a gap hides the moment of a change, and so shifts the dead time.
    changes_after_gap = lines[1:][is_filled[:-1] & (np.diff(held) != 0)]
    is_logged_regularly = np.any(np.diff(values) == 0)
    if changes_after_gap.size and is_logged_regularly:
        statement += " Its change on line {change_line} follows a gap, and may have come earlier."
        evidence["change_line"] = changes_after_gap[0]
    notes.append(note(LogKind.HELD_INPUT, statement, **evidence))
    return held


def filled_in(
    samples: LogSamples,
    names: Sequence[str],
    is_held: np.ndarray,
    before: np.ndarray,
    notes: list[Finding],
) -> LogSamples:
    """The samples from where all held signals are known, with their gaps filled.

    `before` has each input's value before its first, or NaN. A set point, which follows the inputs
    and outputs, is taken to have had its first value.
    """
    values = samples.values.copy()
    for k in np.flatnonzero(is_held).tolist():
        values[:, k] = _held(names[k], values[:, k], samples.lines[:, k], notes)
        first = int(np.isnan(values[:, k]).sum())
        if not first:
            continue

        earlier = before[k] if k < before.size else values[first, k]
        values[:first, k] = earlier
        statement = '"{name}" has its first value on line {line}, '
        if np.isnan(earlier):
            statement += "so {count} earlier samples were left out. "
            statement += "If that value was a step, give --input-before."
        else:
            statement += "and was taken to be {value:g} until then."
        evidence = {"name": names[k], "line": samples.lines[first, k], "count": first}
        notes.append(note(LogKind.LATE_INPUT, statement, value=earlier, **evidence))

    is_known = ~np.isnan(values[:, is_held]).any(axis=1)
    return samples._replace(values=values).take(np.flatnonzero(is_known))
