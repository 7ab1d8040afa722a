"""What the data says without any model: a smooth curve through it, and its time scale."""

from typing import NamedTuple

import numpy as np

_FOLDS = 3


class Curve(NamedTuple):
    """Values on an even grid of times."""

    grid: np.ndarray
    values: np.ndarray

    def __call__(self, ts: np.ndarray) -> np.ndarray:
        return np.interp(ts, self.grid, self.values)


def _penalised(grid: np.ndarray, ts: np.ndarray, ys: np.ndarray, stiffness: float) -> Curve:
    """Whittaker's smoother: least squares, with a penalty on second differences."""
    from scipy.linalg import solveh_banded

    size = grid.size
    position = (ts - grid[0]) / (grid[1] - grid[0])
    left = np.minimum(position.astype(int), size - 2)
    share = position - left

    def total(at: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.bincount(at, weights, size)

    band = np.zeros((3, size))
    inner = np.ones(size - 2)
    band[0] = stiffness * np.convolve(inner, [1, 4, 1])
    band[1, :-1] = stiffness * np.convolve(inner, [-2, -2])
    band[2, :-2] = stiffness
    # The ridge draws the curve towards the mean in a gap, where it would otherwise overshoot.
    band[0] += total(left, (1 - share) ** 2) + total(left + 1, share**2) + 1e-3
    band[1] += total(left, share * (1 - share))
    centred = ys - ys.mean()
    target = total(left, (1 - share) * centred) + total(left + 1, share * centred)
    values = solveh_banded(band, target, lower=True) + ys.mean()
    return Curve(grid, np.clip(values, ys.min(), ys.max()))


def typical_gap(ts: np.ndarray) -> float:
    """The median time between samples; 0 if there is only one time."""
    gaps = np.diff(np.unique(ts))
    return float(np.median(gaps)) if gaps.size else 0.0


def smooth(ts: np.ndarray, ys: np.ndarray) -> Curve:
    """The curve that best predicts samples that it hasn't seen. There must be no NaN."""
    if np.unique(ts).size < 2 * _FOLDS:
        return Curve(np.sort(ts), ys[np.argsort(ts)])
    size = int(min(np.ptp(ts) / typical_gap(ts) + 1.5, 20 * ts.size))
    grid = np.linspace(ts.min(), ts.max(), size)
    fold = np.argsort(np.argsort(ts)) % _FOLDS

    def error(stiffness: float) -> float:
        curves = [_penalised(grid, ts[fold != k], ys[fold != k], stiffness) for k in range(_FOLDS)]
        return sum(np.sum((c(ts) - ys)[fold == k] ** 2) for k, c in enumerate(curves))

    candidates = 10.0 ** np.arange(-2, min(4 * np.log10(size / 8), 10) + 1, 0.5)
    return _penalised(grid, ts, ys, min(candidates, key=error))


def time_scale(curve: Curve, ts: np.ndarray, ys: np.ndarray) -> float:
    """The time in which the curve changes much: for an oscillation, a sixth of its period.

    It is infinite if the curve holds next to none of the data's variance.
    """
    grid, values = curve
    if grid.size < 2 * _FOLDS or not np.var(curve(ts)) > 0.05 * np.var(ys):
        return np.inf
    step = grid[1] - grid[0]
    centred = values - curve(ts).mean()
    power = abs(np.fft.rfft(centred, 2 * grid.size)) ** 2
    correlation = np.fft.irfft(power)[: grid.size] / (centred @ centred)
    lag = int(np.argmax(correlation < 0.5))
    half = np.interp(0.5, correlation[[lag, lag - 1]], [lag, lag - 1]) * step
    # A trend or sharp peaks hide the quick changes from the autocorrelation, but not from slopes.
    slopes = np.interp(ts, grid, np.gradient(values, step))
    return float(min(half, 2 * np.std(curve(ts)) / np.sqrt(np.mean(slopes**2) + 1e-300)))
