"""A plant's response to a held input, as a sum of first-order modes."""

from typing import NamedTuple

import numpy as np

from .structure import PathShape


class Steps(NamedTuple):
    """An input that is zero before `times[0]`, and holds each of `levels` from its time on."""

    times: np.ndarray
    levels: np.ndarray

    @staticmethod
    def of(ts: np.ndarray, u: np.ndarray) -> "Steps":
        changes = np.append(True, u[1:] != u[:-1])
        return Steps(ts[changes], u[changes])


def recurrence(decays: np.ndarray, pushes: np.ndarray) -> np.ndarray:
    """x[0] = pushes[0], and x[k + 1] = decays[k] x[k] + pushes[k + 1]."""
    from scipy.linalg import lapack

    band = np.ones((2, len(pushes)), decays.dtype, order="F")
    band[1, :-1] = -decays
    solve = lapack.ztbtrs if band.dtype.kind == "c" else lapack.dtbtrs  # pyright: ignore[reportAttributeAccessIssue]
    return solve(band, pushes[:, None], uplo="L", diag="U")[0][:, 0]


def responses(
    shape: PathShape, numbers: np.ndarray, steps: Steps, ts: np.ndarray
) -> list[np.ndarray]:
    """The response at unit gain; and for a shape with a zero, its slope too."""
    latest = np.maximum(np.searchsorted(steps.times, ts, "right") - 1, 0)
    since = np.maximum(ts - steps.times[latest], 0)
    level = steps.levels[latest]
    gaps = np.diff(steps.times)
    lags = shape.time_constants(numbers)
    total = np.zeros(ts.size)
    slope = np.zeros(ts.size)
    if shape.model == "integrating":
        total += np.append(0, np.cumsum(gaps * steps.levels[:-1]))[latest] + level * since
    is_pair = shape.model == "underdamped"  # the second mode is then the first one's conjugate
    for k, lag in enumerate(lags[:1] if is_pair else lags):
        decays = np.exp(-gaps / lag)
        states = recurrence(decays, np.append(0, (1 - decays) * steps.levels[:-1]))
        mode = level + (states[latest] - level) * np.exp(-since / lag)
        mode *= (1 + is_pair) * np.prod(
            [lag / (lag - other) for j, other in enumerate(lags) if j != k]
        )
        total += (-lag * mode if shape.model == "integrating" else mode).real
        if shape.model == "inverse":
            slope -= mode / lag
    return [total, slope] if shape.model == "inverse" else [total]


def free_motions(shape: PathShape, numbers: np.ndarray, ts: np.ndarray) -> list[np.ndarray]:
    """What the output may do by itself, from a state that isn't at rest."""
    decays = [np.exp(-ts / lag) for lag in shape.time_constants(numbers)]
    return [decays[0].real, decays[0].imag] if shape.model == "underdamped" else decays
