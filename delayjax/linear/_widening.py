"""How much correlated residuals enlarge the errors of a linear fit.

Standard errors assume white residuals. For correlated ones, the covariance of the estimates is the
sandwich (J'J)^-1 J' R J (J'J)^-1, where J holds the predictions' derivatives with respect to the
parameters and R is the residuals' correlation matrix. `_intervals` widens by the ratio of the two.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._optimize.criterion import Box
from ._diagnostics import autocorrelation

_STEP = 0.1
"""The step of the finite differences, in standard errors."""
_LAGS_FOR_DECAY = 6
"""The decay of the autocorrelation is estimated from this many of its first lags."""


class LocalPredictions(NamedTuple):
    """The one-step predictions near the estimates, in units of each output's rms residual."""

    change_at: Callable[[np.ndarray], Float[np.ndarray, "samples outputs"]]
    """Their change from the estimates to any other parameters; 0 where there is no residual."""
    steps: Float[np.ndarray, " p"]
    """A small step in each parameter; 0 if it has no finite error or is at its upper bound."""
    changes: Float[np.ndarray, "p samples outputs"]
    """Their change over each of those steps."""


def local_predictions(
    predictions: Callable[[np.ndarray], np.ndarray],
    x: Float[np.ndarray, " p"],
    stderr: Float[np.ndarray, " p"],
    box: Box,
    residuals: Float[np.ndarray, "samples outputs"],
) -> LocalPredictions:
    """Finite differences of `predictions` at the estimates `x`."""
    at_estimates = predictions(x)
    rms = np.sqrt(np.nanmean(residuals**2, axis=0))
    unit = np.where(rms > 0, rms, 1)

    def change_at(moved: np.ndarray) -> np.ndarray:
        change = predictions(moved) - at_estimates
        return np.where(np.isnan(residuals + change), 0, change) / unit

    steps = np.nan_to_num(_STEP * stderr, posinf=0)
    steps = np.minimum(steps, np.asarray(box.upper) - x).astype(x.dtype)
    changes = np.zeros((x.size, *at_estimates.shape))
    for k, step in enumerate(np.diag(steps)):
        if step.any():
            changes[k] = change_at(x + step)
    return LocalPredictions(change_at, steps, changes)


class Widening(NamedTuple):
    """Two covariances of the estimates, with each parameter in units of its step."""

    steps: Float[np.ndarray, " p"]
    if_white: Float[np.ndarray, "p p"]
    sandwich: Float[np.ndarray, "p p"]

    @classmethod
    def none(cls, count: int) -> "Widening":
        """For white residuals, and `count` parameters: every factor is 1."""
        return cls(np.ones(count), np.eye(count), np.eye(count))

    def of_parameters(self) -> Float[np.ndarray, " p"]:
        """The factor by which each parameter's error grows. It is at least 1."""
        return self._factors(np.eye(self.steps.size))

    def of_quantities(self, slopes: Float[np.ndarray, "quantities p"]) -> np.ndarray:
        """Likewise for functions with these derivatives with respect to the parameters."""
        return self._factors(slopes * self.steps)

    def _factors(self, changes: Float[np.ndarray, "quantities p"]) -> np.ndarray:
        """For quantities that change by this much over each step."""
        white = np.sum(changes @ self.if_white * changes, axis=1)
        correlated = np.sum(changes @ self.sandwich * changes, axis=1)
        return np.sqrt(np.maximum(correlated / np.where(white > 0, white, np.inf), 1))


def widening(
    local: LocalPredictions,
    residuals: Float[np.ndarray, "samples outputs"],
    is_coloured: Bool[np.ndarray, " outputs"],
) -> Widening:
    """The effect of the autocorrelation of those outputs whose residuals are coloured."""
    gradient_covariance = np.zeros((local.steps.size, local.steps.size))
    for output, errors in enumerate(residuals.T):
        jacobian = local.changes[:, :, output]
        weighted = _times_correlation(jacobian, errors) if is_coloured[output] else jacobian
        gradient_covariance += jacobian @ weighted.T

    information = np.einsum("pko,qko->pq", local.changes, local.changes)
    if_white = np.linalg.pinv(information, 1e-10, hermitian=True)
    return Widening(local.steps, if_white, if_white @ gradient_covariance @ if_white)


def _times_correlation(rows: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """`rows` times the errors' correlation matrix, taken to decay from its first lag on."""
    count = errors.size
    measured = autocorrelation(errors)[:_LAGS_FOR_DECAY]
    decay = 0
    if measured.size > 1 and measured[:-1].sum() > 0:
        decay = measured[1:].sum() / measured[:-1].sum()
    # A fit takes the slow part out of its residuals, which makes them seem to forget sooner.
    decay = np.clip(decay + 8 / count, 0, 1 - 2 / count)

    # The matrix is Toeplitz, so the product is a circular convolution over twice the length.
    size = 2 * count
    lags = np.minimum(np.arange(size), np.arange(size, 0, -1))
    kernel = np.where(lags > 0, max(measured[0], 0) * decay ** np.maximum(lags - 1, 0), 1)
    return np.fft.irfft(np.fft.rfft(rows, size) * np.fft.rfft(kernel))[:, :count]
