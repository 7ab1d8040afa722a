"""The innovations of a first-order or integrating disturbance plus white noise, at any times.

Taking from each sample what the disturbance carries over from the last leaves a tridiagonal
covariance. Its Cholesky factor does the work of a Kalman filter, in one call of LAPACK.

A disturbance's *numbers* are its filter's memory, from 0 (no white noise) to 1 (white noise alone),
and for a first-order one the logarithm of its time constant.
"""

from typing import NamedTuple

import numpy as np

MOST_MEMORY = 0.999


def noise_bounds(noise: str, dt: float, span: float) -> list[tuple[float, float]]:
    both = [(0.0, MOST_MEMORY), (np.log(0.1 * dt), np.log(50 * span))]
    return both[: ("none", "integrator", "first-order").index(noise)]


def white_variance(memory: float) -> float:
    """In units of the variance that the disturbance gains in one sample."""
    return memory / (1 - memory) ** 2 + 1e-9


class Whitener(NamedTuple):
    """Innovations of equal variance, from the second sample on: so all disturbances compare."""

    carried: np.ndarray | None
    factor: np.ndarray | None

    @staticmethod
    def of(noise: str, numbers: np.ndarray, gaps: np.ndarray, dt: float) -> "Whitener":
        """For samples that are `gaps` apart, and typically `dt`."""
        from scipy.linalg import lapack

        if noise == "none":
            return Whitener(None, None)
        white = white_variance(numbers[0])
        carried = 1 + 0 * gaps
        gained = gaps / dt
        first = 1e12
        if noise == "first-order":
            lag = np.exp(numbers[1])
            carried = np.exp(-gaps / lag)
            first = -1 / np.expm1(-2 * dt / lag)
            gained = -first * np.expm1(-2 * gaps / lag)
        band = np.zeros((2, gaps.size + 1), order="F")
        band[0, 0] = first + white
        band[0, 1:] = gained + white * (1 + carried**2)
        band[1, :-1] = -white * carried
        return Whitener(carried, lapack.dpbtrf(band, lower=1)[0])  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def scale(self) -> float:
        """The geometric mean of the innovations' deviations."""
        return 1.0 if self.factor is None else float(np.exp(np.log(self.factor[0, 1:]).mean()))

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        from scipy.linalg import lapack

        if self.carried is None:
            return columns[1:]
        fresh = np.array(columns, order="F")
        fresh[1:] -= self.carried[:, None] * columns[:-1]
        return lapack.dtbtrs(self.factor, fresh, uplo="L", overwrite_b=1)[0][1:]  # pyright: ignore[reportAttributeAccessIssue]
