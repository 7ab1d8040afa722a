"""The innovations of a first-order or integrating disturbance plus white noise, at any times.

Taking from each sample what the disturbance carries over from the last leaves a tridiagonal
covariance. Its Cholesky factor does the work of a Kalman filter, in one call of LAPACK.

A disturbance's *noise parameters* are its filter's memory, from 0 (no white noise) to 1 (white
noise alone), and for a first-order one the logarithm of its time constant.
"""

from typing import NamedTuple

import numpy as np

_MEMORY_BOUNDS = 0.0, 0.999
_DIFFUSE_VARIANCE = 1e12
"""An integrator's first value is unknown, and gets this variance."""


def noise_bounds(noise: str, dt: float, span: float) -> list[tuple[float, float]]:
    """Of each noise parameter, for samples `dt` apart over a time of `span`."""
    if noise == "none":
        return []
    if noise == "integrator":
        return [_MEMORY_BOUNDS]
    return [_MEMORY_BOUNDS, (np.log(0.1 * dt), np.log(50 * span))]


def white_variance(memory: float) -> float:
    """In units of the variance that the disturbance gains in one sample.

    It is never quite 0, which would make the covariance of two samples at one time singular.
    """
    return memory / (1 - memory) ** 2 + 1e-9


class Whitener(NamedTuple):
    """Innovations of equal variance, from the second sample on: so all disturbances compare.

    Both fields are None for white noise alone.
    """

    carried: np.ndarray | None
    """The share of the disturbance that outlasts each gap between samples."""
    factor: np.ndarray | None
    """The Cholesky factor, in LAPACK's band storage."""

    @staticmethod
    def of(noise: str, parameters: np.ndarray, gaps: np.ndarray, dt: float) -> "Whitener":
        """For samples that are `gaps` apart, and typically `dt`."""
        from scipy.linalg import lapack

        if noise == "none":
            return Whitener(None, None)

        if noise == "first-order":
            lag = np.exp(parameters[1])
            carried = np.exp(-gaps / lag)
            first_variance = -1 / np.expm1(-2 * dt / lag)
            gained_variance = -first_variance * np.expm1(-2 * gaps / lag)
        else:
            carried = np.ones_like(gaps)
            first_variance = _DIFFUSE_VARIANCE
            gained_variance = gaps / dt

        white = white_variance(parameters[0])
        band = np.zeros((2, gaps.size + 1), order="F")
        band[0, 0] = first_variance + white
        band[0, 1:] = gained_variance + white * (1 + carried**2)
        band[1, :-1] = -white * carried
        factor, _ = lapack.dpbtrf(band, lower=1)  # pyright: ignore[reportAttributeAccessIssue]
        return Whitener(carried, factor)

    @property
    def scale(self) -> float:
        """The geometric mean of the innovations' deviations."""
        if self.factor is None:
            return 1.0
        return float(np.exp(np.log(self.factor[0, 1:]).mean()))

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        """The innovations of each column, which has a row for each sample."""
        from scipy.linalg import lapack

        if self.carried is None:
            return columns[1:]
        differences = np.array(columns, order="F")
        differences[1:] -= self.carried[:, None] * columns[:-1]
        innovations, _ = lapack.dtbtrs(self.factor, differences, uplo="L", overwrite_b=1)  # pyright: ignore[reportAttributeAccessIssue]
        return innovations[1:]
