"""What the data says without any model: a smooth curve through it, and its time scale."""

from typing import NamedTuple

import numpy as np

_FOLDS = 3
"""Of the cross-validation that chooses the smoothness."""

_FEWEST_TIMES = 2 * _FOLDS
_MOST_GRID_POINTS_PER_SAMPLE = 20

_LEAST_VARIANCE_SHARE = 0.05
"""A curve with less of the data's variance has no time scale."""


class SmoothedSeries(NamedTuple):
    """Values on an even grid of times."""

    grid: np.ndarray
    values: np.ndarray

    def __call__(self, ts: np.ndarray) -> np.ndarray:
        return np.interp(ts, self.grid, self.values)


def _penalised(
    grid: np.ndarray, ts: np.ndarray, ys: np.ndarray, stiffness: float
) -> SmoothedSeries:
    """Whittaker's smoother: least squares, with a penalty on second differences."""
    from scipy.linalg import solveh_banded

    # A sample is compared with the line between the grid points on either side of it.
    size = grid.size
    position = (ts - grid[0]) / (grid[1] - grid[0])
    left = np.minimum(position.astype(int), size - 2)
    right_weight = position - left
    left_weight = 1 - right_weight

    def onto_grid(at_left: np.ndarray, at_right: np.ndarray) -> np.ndarray:
        return np.bincount(left, at_left, size) + np.bincount(left + 1, at_right, size)

    # The normal equations' main diagonal and the two below it: first the penalty's part.
    band = np.zeros((3, size))
    each_difference = np.ones(size - 2)
    band[0] = stiffness * np.convolve(each_difference, [1, 4, 1])
    band[1, :-1] = stiffness * np.convolve(each_difference, [-2, -2])
    band[2, :-2] = stiffness

    # The ridge draws the curve towards the mean in a gap, where it would otherwise overshoot.
    ridge = 1e-3
    band[0] += onto_grid(left_weight**2, right_weight**2) + ridge
    band[1] += np.bincount(left, right_weight * left_weight, size)

    centred = ys - ys.mean()
    right_side = onto_grid(left_weight * centred, right_weight * centred)
    values = solveh_banded(band, right_side, lower=True) + ys.mean()
    return SmoothedSeries(grid, np.clip(values, ys.min(), ys.max()))


def typical_gap(ts: np.ndarray) -> float:
    """The median time between samples; 0 if there is only one time."""
    gaps = np.diff(np.unique(ts))
    return float(np.median(gaps)) if gaps.size else 0.0


def smooth(ts: np.ndarray, ys: np.ndarray) -> SmoothedSeries:
    """The curve that best predicts samples that it hasn't seen. There must be no NaN."""
    if np.unique(ts).size < _FEWEST_TIMES:
        return SmoothedSeries(np.sort(ts), ys[np.argsort(ts)])

    points_at_typical_gap = np.ptp(ts) / typical_gap(ts) + 1.5  # `int` then rounds to nearest
    size = int(min(points_at_typical_gap, _MOST_GRID_POINTS_PER_SAMPLE * ts.size))
    grid = np.linspace(ts.min(), ts.max(), size)
    rank_in_time = np.argsort(np.argsort(ts))

    def validation_error(stiffness: float) -> float:
        total = 0.0
        for fold in range(_FOLDS):
            held_out = rank_in_time % _FOLDS == fold
            curve = _penalised(grid, ts[~held_out], ys[~held_out], stiffness)
            total += np.sum((curve(ts[held_out]) - ys[held_out]) ** 2)
        return total

    # A stiffness smooths over about its fourth root in grid points. Stop near an eighth of all.
    largest_exponent = min(4 * np.log10(size / 8), 10)
    stiffnesses = 10.0 ** np.arange(-2, largest_exponent + 1, 0.5)
    return _penalised(grid, ts, ys, min(stiffnesses, key=validation_error))


def _half_correlation_lag(centred: np.ndarray) -> float:
    """The lag, in grid steps, at which the autocorrelation first falls to a half."""
    # Padding to twice the length keeps the correlation from wrapping around.
    power = abs(np.fft.rfft(centred, 2 * centred.size)) ** 2
    correlation = np.fft.irfft(power)[: centred.size] / (centred @ centred)
    first_below = int(np.argmax(correlation < 0.5))
    lags = [first_below, first_below - 1]
    return np.interp(0.5, correlation[lags], lags)


def time_scale(curve: SmoothedSeries, ts: np.ndarray, ys: np.ndarray) -> float:
    """The time in which the curve changes much: for an oscillation, a sixth of its period.

    It is infinite if the curve holds next to none of the data's variance.
    """
    if curve.grid.size < _FEWEST_TIMES:
        return np.inf
    at_samples = curve(ts)
    if not np.var(at_samples) > _LEAST_VARIANCE_SHARE * np.var(ys):
        return np.inf

    step = curve.grid[1] - curve.grid[0]
    by_correlation = _half_correlation_lag(curve.values - at_samples.mean()) * step

    # A trend or sharp peaks hide the quick changes from the autocorrelation, but not from slopes.
    slopes = np.interp(ts, curve.grid, np.gradient(curve.values, step))
    typical_slope = np.sqrt(np.mean(slopes**2) + 1e-300)
    by_slopes = 2 * np.std(at_samples) / typical_slope
    return float(min(by_correlation, by_slopes))
