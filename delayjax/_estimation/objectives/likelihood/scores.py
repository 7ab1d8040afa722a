"""Residuals that are independent and standard normal if the likelihood is right.

Each is the normal quantile at its measurement's probability. A count or a censored value covers a
range of probabilities, and gets a random one of them (Dunn and Smyth's quantile residuals).
"""

import numpy as np

from ...data.samples import Samples, previous_rows
from .parts import Part


def scores(part: Part, noise: np.ndarray, samples: Samples, fitted: np.ndarray) -> np.ndarray:
    """For the part's columns; NaN for a missing value."""
    from scipy.special import ndtri

    ys = np.asarray(part.own(samples.measured))
    spread = np.asarray(part.spread(noise, samples))
    predicted = np.where(np.isnan(ys), 1, part.own(fitted))
    low, high = part.family.probabilities(ys, predicted, spread)
    if samples.censoring is not None:
        side = part.own(samples.censoring)
        censored = [side < 0, side > 0]
        widened_low = np.select(censored, [0, high], low)
        high = np.select(censored, [low, 1], high)
        low = widened_low
    # Seeded by the data, so that a report never changes, and experiments get different draws.
    uniform = np.random.default_rng(np.frombuffer(ys.tobytes(), np.uint32)).uniform(size=ys.shape)
    found = ndtri(np.clip(low + uniform * (high - low), 1e-15, 1 - 1e-15))
    found = np.where(np.isnan(ys), np.nan, found)
    if not part.correlation_times:
        return found
    previous = np.asarray(part.own(previous_rows(samples)))
    ts = np.asarray(samples.ts)
    gaps = np.where(previous >= 0, ts[:, None] - ts[previous], np.inf)
    correlation = np.exp(-gaps / noise[list(part.correlation_times)])
    carried = correlation * np.nan_to_num(np.take_along_axis(found, previous, axis=0))
    return (found - carried) / np.sqrt(1 - correlation**2)
