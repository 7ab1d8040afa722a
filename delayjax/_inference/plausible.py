"""Fitted numbers that the data can't reject, at which a function of them is put to the test."""

import numpy as np
from jaxtyping import Float, Int

from .._optimize.criterion import Box
from .covariance import Uncertainty

_N_DIRECTIONS = 24
_SHARES_OF_RADIUS = 1, 0.6, 0.3


def plausible_points(
    x: Float[np.ndarray, " p"],
    errors: Uncertainty,
    box: Box,
    places: Int[np.ndarray, " moved"],
    radius: float,
) -> Float[np.ndarray, "points p"]:
    """Points up to `radius` standard errors from `x`, which differ from it at `places` alone.

    They hold each parameter's extremes, and scattered directions for the rest of the ellipsoid.
    """
    stderr = np.asarray(errors.stderr)
    places = places[np.isfinite(stderr[places]) & (stderr[places] > 0)]
    if places.size == 0:
        return x[None]

    correlation = np.asarray(errors.correlation, float)[np.ix_(places, places)]
    variances, axes = np.linalg.eigh(correlation)
    root = axes * np.sqrt(np.maximum(variances, 0))
    directions = np.random.default_rng(0).normal(size=(_N_DIRECTIONS, places.size))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)

    # A row of the correlation is one parameter's extreme, with the others where they then fit best.
    outwards = np.concatenate([correlation, directions @ root.T])
    moves = np.concatenate([share * outwards for share in _SHARES_OF_RADIUS])
    moves = np.unique(np.concatenate([moves, -moves]), axis=0)

    points = np.tile(x, (len(moves), 1))
    points[:, places] += radius * stderr[places] * moves
    return np.clip(points, box.lower, box.upper)
