"""Samples that a sensor or a logger made up: spikes, sudden zeros, sentinels and held values.

They are found without a model, since even a few would steer the search for one. Each test takes
one output's values without gaps, and marks those that it rejects.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import numpy as np

from .._record import Record

_SENTINELS = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768, 65535)
_HUGE = 1e20
"""Any value this large counts as a sentinel too."""
_FEWEST_TO_TEST = 20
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
    """A row for each run of marks: its first position, and the one past its last."""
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
    is_telltale = np.isin(abs(y), _SENTINELS) | (abs(y) >= _HUGE)
    if is_telltale.all() or not is_telltale.any():
        return np.zeros(y.size, bool)

    low, high = np.quantile(y[~is_telltale], [0.02, 0.98])
    margin = 2 * (high - low)
    return is_telltale & ((y < low - margin) | (y > high + margin))


def _zeros(y: np.ndarray) -> np.ndarray:
    """Short runs of exactly zero that the output jumps into and out of."""
    marked = np.zeros(y.size, bool)
    is_zero = y == 0
    # Where zeros are common, they are a level of the plant.
    if not 0 < is_zero.mean() < 0.3:
        return marked

    others = y[~is_zero]
    jump = _least_jump(others)
    for first, stop in _runs(is_zero):
        neighbours = y[[k for k in (first - 1, stop) if 0 <= k < y.size]]
        if neighbours.size == 2:
            is_plausible = stop - first <= max(10, y.size // 20)
        else:  # at an end only one side tells, so zero must lie far from all the other values
            is_far = abs(others).min() > np.ptp(others) / 2
            is_plausible = stop - first <= _LONGEST_SPIKE and is_far
        marked[first:stop] = is_plausible and abs(neighbours).min() > jump
    return marked


def _is_spike(y: np.ndarray, first: int, stop: int, jump: float) -> bool:
    """Whether these samples all lie far to one side of both their neighbours."""
    before = y[first - 1]
    after = y[stop]
    departures = y[first:stop, None] - [before, after]
    is_one_sided = np.ptp(np.sign(departures)) == 0
    return is_one_sided and abs(departures).min() > max(jump, 3 * abs(after - before))


def _spikes(y: np.ndarray, pulse_lengths: set[int]) -> np.ndarray:
    """A few samples that jump away from their neighbours and back, unless an input does so too."""
    marked = np.zeros(y.size, bool)
    jump = _least_jump(y)
    jumps = np.flatnonzero(abs(np.diff(y)) > jump) + 1
    for first in jumps.tolist():
        if marked[first - 1]:  # this jump belongs to a spike that was already found
            continue
        for stop in range(first + 1, min(first + _LONGEST_SPIKE, y.size - 1) + 1):
            length = stop - first
            matches_a_pulse = not pulse_lengths.isdisjoint([length - 1, length, length + 1])
            if not matches_a_pulse and _is_spike(y, first, stop, jump):
                marked[first:stop] = True
                break

    # An end has only one neighbour, so it must lie far from all the other values.
    for end, others in ((0, y[1:]), (-1, y[:-1])):
        beyond = max(others.min() - y[end], y[end] - others.max())
        marked[end] |= beyond > max(jump, np.ptp(others))
    return marked


def _held(y: np.ndarray) -> np.ndarray:
    """Repeats that no working sensor would give: it froze, hit its limit, or has a deadband."""
    marked = np.zeros(y.size, bool)
    changes = np.diff(y)
    moves = changes[changes != 0]
    is_repeat = np.append(False, changes == 0)
    runs = _runs(is_repeat)
    if moves.size < 15 or not runs.size:
        return marked

    # A coarse sensor repeats too, but all of its moves are multiples of one step.
    multiples = abs(moves) / abs(moves).min()
    is_coarse = np.median(multiples) < 5 and np.median(abs(multiples - multiples.round())) < 0.005
    has_deadband = is_repeat.mean() > 0.5 and len(runs) > max(10, moves.size / 3)
    if has_deadband and not is_coarse:
        return is_repeat

    # Without noise, a plant at rest repeats its value. Noise shows in moves that turn back.
    is_noisy = np.mean(moves[1:] * moves[:-1] < 0) > 0.15 and np.median(multiples) >= 3
    if not is_noisy:
        return marked

    for first, stop in runs:
        if stop - first < _SHORTEST_FREEZE:
            continue
        marked[first:stop] = True
        if y[first] in (y.min(), y.max()):  # the sensor's limit, wherever else it is reached
            marked |= y == y[first]
    return marked


def _pulse_lengths(u: np.ndarray) -> set[int]:
    """For how many samples an input stays away after each of its larger moves."""
    lengths = set()
    for column in u.T:
        moves = np.flatnonzero(abs(np.diff(column)) > 0.3 * np.ptp(column))
        lengths |= set(np.diff(moves).tolist())
    return lengths


def find_dropouts(u: np.ndarray, y: np.ndarray) -> tuple[Dropout, ...]:
    """In order of time. `y` may hold NaN."""
    # Each test sees only what those before it have left.
    tests = (_sentinels, _zeros, partial(_spikes, pulse_lengths=_pulse_lengths(u)), _held)

    dropouts = []
    for output, values in enumerate(y.T):
        kept = np.flatnonzero(~np.isnan(values))
        for test in tests:
            if kept.size < _FEWEST_TO_TEST:
                break
            rejected = test(values[kept])
            for sample in kept[rejected].tolist():
                dropouts.append(Dropout(sample, output, float(values[sample]), held=test is _held))
            kept = kept[~rejected]
    return tuple(sorted(dropouts))


def without(record: Record, dropouts: Sequence[Dropout]) -> Record:
    """The record with those measurements marked as missing."""
    if not dropouts:
        return record
    y = np.array(record.y)
    for dropout in dropouts:
        y[dropout.sample, dropout.output] = np.nan
    return eqx.tree_at(lambda record: record.y, record, y)
