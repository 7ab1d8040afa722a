"""Residuals that are independent and standard normal if the likelihood is right.

Each is the normal quantile at its measurement's probability. A count or a censored value covers a
range of probabilities, and gets a random one of them (Dunn and Smyth's quantile residuals).
"""

import numpy as np

from ...data.samples import Samples, previous_rows
from .parts import Part

_LEAST_PROBABILITY = 1e-15
"""It keeps the normal quantile of an outlier finite."""


def _censored_range(
    less: np.ndarray, at_most: np.ndarray, censoring: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The range of probabilities that each value covers. For a limit it is the whole tail."""
    sides = [censoring < 0, censoring > 0]
    low = np.select(sides, [0, at_most], default=less)
    high = np.select(sides, [less, 1], default=at_most)
    return low, high


def _innovations(
    residuals: np.ndarray, ts: np.ndarray, previous: np.ndarray, correlation_times: np.ndarray
) -> np.ndarray:
    """What is new in each residual, given the one in its `previous` row, with unit variance."""
    gaps = np.where(previous >= 0, ts[:, None] - ts[previous], np.inf)
    correlation = np.exp(-gaps / correlation_times)
    previous_residuals = np.nan_to_num(np.take_along_axis(residuals, previous, axis=0))
    return (residuals - correlation * previous_residuals) / np.sqrt(1 - correlation**2)


def scores(part: Part, noise: np.ndarray, samples: Samples, fitted: np.ndarray) -> np.ndarray:
    """For the part's columns; NaN for a missing value."""
    from scipy.special import ndtri

    ys = np.asarray(part.own(samples.measured))
    spread = np.asarray(part.spread(noise, samples))
    predicted = np.where(np.isnan(ys), 1, part.own(fitted))
    low, high = part.family.probabilities(ys, predicted, spread)
    if samples.censoring is not None:
        low, high = _censored_range(low, high, np.asarray(part.own(samples.censoring)))

    # Seeded by the data, so that a report never changes, and experiments get different draws.
    generator = np.random.default_rng(np.frombuffer(ys.tobytes(), np.uint32))
    probability = low + generator.uniform(size=ys.shape) * (high - low)
    residuals = ndtri(np.clip(probability, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))
    residuals = np.where(np.isnan(ys), np.nan, residuals)
    if not part.correlation_times:
        return residuals

    previous = np.asarray(part.own(previous_rows(samples)))
    correlation_times = noise[list(part.correlation_times)]
    return _innovations(residuals, np.asarray(samples.ts), previous, correlation_times)
