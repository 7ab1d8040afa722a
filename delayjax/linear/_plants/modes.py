"""A plant's response to a held input, as a sum of first-order modes.

This is what `_response` computes in JAX, but in NumPy and only for the shapes of `identify`. So the
search can try many structures without compiling any.
"""

from typing import NamedTuple

import numpy as np

from .structure import PathShape


class Steps(NamedTuple):
    """An input that is zero before `times[0]`, and holds each of `levels` from its time on."""

    times: np.ndarray
    levels: np.ndarray

    @staticmethod
    def of(ts: np.ndarray, u: np.ndarray) -> "Steps":
        """From samples, of which only the first and the changes are kept."""
        changes = np.append(True, u[1:] != u[:-1])
        return Steps(ts[changes], u[changes])


def recurrence(decays: np.ndarray, increments: np.ndarray) -> np.ndarray:
    """x[0] = increments[0], and x[k + 1] = decays[k] x[k] + increments[k + 1].

    That is a bidiagonal system, which LAPACK solves without a loop in Python.
    """
    from scipy.linalg import lapack

    band = np.ones((2, len(increments)), decays.dtype, order="F")
    band[1, :-1] = -decays
    solve = lapack.ztbtrs if band.dtype.kind == "c" else lapack.dtbtrs  # pyright: ignore[reportAttributeAccessIssue]
    solution, _ = solve(band, increments[:, None], uplo="L", diag="U")
    return solution[:, 0]


def responses(
    shape: PathShape, parameters: np.ndarray, steps: Steps, ts: np.ndarray
) -> list[np.ndarray]:
    """The response at unit gain and without dead time; and for a shape with a zero, its slope."""
    latest_step = np.maximum(np.searchsorted(steps.times, ts, "right") - 1, 0)
    since_step = np.maximum(ts - steps.times[latest_step], 0)
    level = steps.levels[latest_step]
    gaps = np.diff(steps.times)

    total = np.zeros(ts.size)
    slope = np.zeros(ts.size)
    if shape.model == "integrating":
        integral_at_steps = np.append(0, np.cumsum(gaps * steps.levels[:-1]))
        total += integral_at_steps[latest_step] + level * since_step

    # The modes of a complex pair are conjugates, so their sum is twice the real part of one.
    lags = shape.time_constants(parameters)
    is_pair = shape.model == "underdamped"
    multiplicity = 2 if is_pair else 1
    for k, lag in enumerate(lags[:1] if is_pair else lags):
        decays = np.exp(-gaps / lag)
        state_at_steps = recurrence(decays, np.append(0, (1 - decays) * steps.levels[:-1]))
        mode = level + (state_at_steps[latest_step] - level) * np.exp(-since_step / lag)
        partial_fraction = np.prod([lag / (lag - other) for j, other in enumerate(lags) if j != k])
        mode *= multiplicity * partial_fraction

        if shape.model == "integrating":  # as 1 / (s (T s + 1)) = 1 / s - T / (T s + 1)
            total -= lag * mode
        else:
            total += mode.real
        if shape.model == "inverse":
            slope -= mode / lag
    return [total, slope] if shape.model == "inverse" else [total]


def free_motions(shape: PathShape, parameters: np.ndarray, ts: np.ndarray) -> list[np.ndarray]:
    """What the output may do by itself, from a state that isn't at rest."""
    decays = [np.exp(-ts / lag) for lag in shape.time_constants(parameters)]
    if shape.model == "underdamped":
        return [decays[0].real, decays[0].imag]
    return decays
