"""From a log's rows to samples: in order of time, once each, and with every input filled in."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class LogSamples(NamedTuple):
    """Signals on common times. `values` and `lines` have a column for each signal."""

    ts: np.ndarray
    values: np.ndarray
    lines: np.ndarray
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


def _reversed(samples: LogSamples, held: np.ndarray) -> LogSamples:
    order = np.arange(samples.ts.size)[::-1].copy()
    ts = samples.ts[order]
    u = samples.values[order][:, held]
    # A stable sort by falling time leaves the two rows of a step as they were: old value first.
    for k in np.flatnonzero(np.diff(ts[:-1]) == 0):
        if np.array_equal(u[k], u[k + 2]) and (k == 0 or np.array_equal(u[k + 1], u[k - 1])):
            order[[k, k + 1]] = order[[k + 1, k]]
    return samples.take(order)


def _first_copies(samples: LogSamples) -> np.ndarray:
    """The positions of the rows that repeat no earlier one. As bytes, NaN equals NaN."""
    first: dict[bytes, int] = {}
    for k, row in enumerate(np.column_stack([samples.ts, samples.values])):
        first.setdefault(row.tobytes(), k)
    return np.array([*first.values()])


def _mostly_repeat(ts: np.ndarray) -> bool:
    return bool(2 * np.sum(np.diff(ts) == 0) >= ts.size - 1 > 0)


def _without_copies(samples: LogSamples, held: np.ndarray, notes: list[str]) -> LogSamples:
    """Drop the copies of an export that doubled its rows, or of two exports that overlap."""
    once = samples.take(_first_copies(samples))
    coarse = _mostly_repeat(samples.ts)
    steps = np.nan_to_num(np.diff(once.values[:, held], axis=0), nan=1).any(axis=1)
    # Under a coarse clock some rows are equal by chance, but others then differ in an output.
    if coarse and np.any((np.diff(once.ts) == 0) & ~steps):
        raise ValueError("Most times repeat, so they are too coarse for the samples. Give --dt.")
    if not (copies := samples.ts.size - once.ts.size):
        return samples
    if coarse or np.any(np.diff(samples.ts) < 0):
        notes.append(f"{copies} rows repeat an earlier row, and were left out.")
        return once
    notes.append(f"{copies} rows repeat the row before them, and count as further measurements.")
    return samples


def in_order(samples: LogSamples, held: np.ndarray, notes: list[str]) -> LogSamples:
    """The samples by rising time. `held` marks the signals that may step, unlike outputs."""
    if is_newest_first(samples.ts):
        notes.append("The newest row comes first, so the rows were read from the bottom up.")
        samples = _reversed(samples, held)
    samples = _without_copies(samples, held, notes)
    for line in samples.lines[1:, 0][np.diff(samples.ts) < 0][:1]:
        raise ValueError(f"The time runs backward on line {line}. Sort or split it.")
    if samples.ts.size > 2 and _mostly_repeat(samples.ts) and not held.all():
        raise ValueError("Most times repeat, so they are too coarse for the samples. Give --dt.")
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
    keys = [_numbered(tag.ts) for tag in tags]
    places = {key: k for k, key in enumerate(sorted({key for own in keys for key in own}))}
    shape = len(places), len(tags)
    values = np.full(shape, np.nan)
    lines = np.zeros(shape, int)
    rows = np.zeros(shape[0], int)
    for column, (tag, own) in enumerate(zip(tags, keys, strict=True)):
        at = [places[key] for key in own]
        values[at, column] = tag.values[:, 0]
        lines[at, column] = tag.lines[:, 0]
        rows[at] = tag.rows
    logged = lines > 0
    lines = np.where(logged, lines, lines.max(axis=1, keepdims=True))
    return LogSamples(np.array([t for t, _ in places]), values, lines, rows, logged)


def hold(values: np.ndarray) -> np.ndarray:
    """Each gap filled with the last value before it. Gaps at the start remain."""
    last = np.where(np.isnan(values), 0, np.arange(values.size))
    return values[np.maximum.accumulate(last)]


def holding_note(name: str, values: np.ndarray, lines: np.ndarray) -> list[str]:
    """What `hold` assumes about a signal, if anything."""
    held = hold(values)
    filled = np.isnan(values) & ~np.isnan(held)
    if not filled.any():
        return []
    note = (
        f'"{name}" has no value at {filled.sum()} times, the first on line {lines[filled][0]}, '
        "and was held at its last value, as if logged on change."
    )
    # Among regular samples, a gap hides the moment of a change, and so shifts the dead time.
    changes = lines[1:][filled[:-1] & (np.diff(held) != 0)]
    if changes.size and np.any(np.diff(values) == 0):
        note += f" Its change on line {changes[0]} follows a gap, and may have come earlier."
    return [note]
