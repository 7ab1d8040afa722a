"""Samples that a sensor or a logger made up: spikes, sudden zeros, sentinels and held values.

They are found without a model, since even a few would steer the search for one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from .._record import Record

_SENTINELS = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768, 65535)
_LONGEST_SPIKE = 5
_SHORTEST_FREEZE = 10
_JUMP = 8
"""A jump is this many times an ordinary change from one sample to the next."""


class Dropout(NamedTuple):
    """A measurement that was left out."""

    sample: int
    output: int
    value: float
    held: bool = False
    """Whether it only repeats the one before."""


def _runs(marked: np.ndarray) -> np.ndarray:
    """The first and the one past the last of each run."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)


def _least_jump(y: np.ndarray) -> float:
    """Far above the noise and the sensor's resolution, and a fair share of the whole swing."""
    changes = abs(np.diff(y))
    swing = np.ptp(np.quantile(y, [0.05, 0.95]))
    resolution = changes[changes > 0].min() if np.count_nonzero(changes) > 20 else 0
    ordinary = max(1.5 * np.median(changes), np.quantile(changes, 0.9) / 2, resolution / 2)
    return float(max(_JUMP * ordinary, 0.05 * swing))


def _sentinels(y: np.ndarray) -> np.ndarray:
    """Telltale numbers far outside all the others, for however long they last."""
    telltale = np.isin(abs(y), _SENTINELS) | (abs(y) >= 1e20)
    if telltale.all() or not telltale.any():
        return np.zeros(y.size, bool)
    low, high = np.quantile(y[~telltale], [0.02, 0.98])
    return telltale & ((y < low - 2 * (high - low)) | (y > high + 2 * (high - low)))


def _zeros(y: np.ndarray) -> np.ndarray:
    """Short runs of exactly zero that the output jumps into and out of."""
    found = np.zeros(y.size, bool)
    zero = y == 0
    if not 0 < zero.mean() < 0.3:
        return found
    jump = _least_jump(y[~zero])
    for first, stop in _runs(zero):
        neighbours = y[[k for k in (first - 1, stop) if 0 <= k < y.size]]
        longest = max(10, y.size // 20) if neighbours.size == 2 else _LONGEST_SPIKE
        # At an end only one side tells, so zero must lie far from all the other values.
        apart = neighbours.size == 2 or abs(y[~zero]).min() > np.ptp(y[~zero]) / 2
        found[first:stop] = stop - first <= longest and apart and abs(neighbours).min() > jump
    return found


def _spikes(y: np.ndarray, pulses: set[int]) -> np.ndarray:
    """A few samples that jump away from their neighbours and back, unless an input does so too."""
    found = np.zeros(y.size, bool)
    jump = _least_jump(y)
    for first in np.flatnonzero(abs(np.diff(y)) > jump) + 1:
        for stop in range(first + 1, min(first + _LONGEST_SPIKE, y.size - 1) + 1):
            sides = y[first:stop, None] - y[[first - 1, stop]]
            away = abs(sides).min() if np.ptp(np.sign(sides)) == 0 else 0
            returns = away > max(jump, 3 * abs(y[stop] - y[first - 1]))
            if (
                returns
                and not found[first - 1]
                and not pulses & {stop - first + k for k in (-1, 0, 1)}
            ):
                found[first:stop] = True
                break
    for end, inner in ((0, y[1:]), (-1, y[:-1])):
        beyond = max(inner.min() - y[end], y[end] - inner.max())
        found[end] |= beyond > max(jump, np.ptp(inner))
    return found


def _held(y: np.ndarray) -> np.ndarray:
    """Repeats that no working sensor would give: it froze, hit its limit, or has a deadband."""
    changes = np.diff(y)
    repeats = np.append(False, changes == 0)
    moves = changes[changes != 0]
    runs = _runs(repeats)
    nothing = np.zeros(y.size, bool)
    if moves.size < 15 or not runs.size:
        return nothing
    # A coarse sensor repeats too, but all of its moves are multiples of one step.
    multiples = abs(moves) / abs(moves).min()
    is_coarse = np.median(multiples) < 5 and np.median(abs(multiples - multiples.round())) < 0.005
    if not is_coarse and repeats.mean() > 0.5 and len(runs) > max(10, moves.size / 3):
        return repeats
    # Without noise, a plant at rest repeats its value.
    is_noisy = np.mean(moves[1:] * moves[:-1] < 0) > 0.15 and np.median(multiples) >= 3
    found = nothing
    for first, stop in runs[np.ptp(runs, axis=1) >= _SHORTEST_FREEZE] if is_noisy else ():
        found[first:stop] = True
        if y[first] in (y.min(), y.max()):
            found |= y == y[first]
    return found


def _pulse_lengths(u: np.ndarray) -> set[int]:
    """For how many samples an input stays away after each of its larger moves."""
    lengths = set()
    for column in u.T:
        moves = np.flatnonzero(abs(np.diff(column)) > 0.3 * np.ptp(column))
        lengths |= set(np.diff(moves).tolist())
    return lengths


def find_dropouts(u: np.ndarray, y: np.ndarray) -> tuple[Dropout, ...]:
    """In order of time. `y` may hold NaN."""
    found = []
    pulses = _pulse_lengths(u)
    for output, column in enumerate(y.T):
        kept = np.flatnonzero(~np.isnan(column))
        for test in (_sentinels, _zeros, lambda values: _spikes(values, pulses), _held):
            if kept.size >= 20:
                bad = test(column[kept])
                found += [
                    Dropout(int(k), output, float(column[k]), test is _held) for k in kept[bad]
                ]
                kept = kept[~bad]
    return tuple(sorted(found))


def without(record: Record, dropouts: Sequence[Dropout]) -> Record:
    """The record with those measurements marked as missing."""
    y = np.array(record.y)
    for sample, output, *_ in dropouts:
        y[sample, output] = np.nan
    return eqx.tree_at(lambda record: record.y, record, y) if dropouts else record
