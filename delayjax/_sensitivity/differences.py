"""Finite differences that choose their own step, and notice a kink."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_OFFSETS = np.array([-2, -1, 1, 2])


class Differences(NamedTuple):
    """Central, left and right estimates, in that order, for each parameter."""

    slopes: np.ndarray
    errors: np.ndarray


def sizes_of(x: np.ndarray) -> np.ndarray:
    """The scale on which each parameter is varied."""
    return np.where(x == 0, 1, np.abs(x))


def finite_differences(
    values_at: Callable[[np.ndarray, np.ndarray], np.ndarray], x: np.ndarray
) -> Differences:
    """The slopes of a function, given `values_at(parameter indices, their new values)`.

    Of a ladder of steps, each formula takes the one at which it agrees best with the next.
    """
    ladder = 10.0 ** -np.arange(2, 7.5) if x.dtype == np.float64 else 3.0 ** -np.arange(2, 7)
    steps = sizes_of(x)[:, None] * ladder
    moved = (x[:, None, None] + steps[..., None] * _OFFSETS).astype(x.dtype)
    index = np.broadcast_to(np.arange(x.size)[:, None, None], moved.shape)
    values = values_at(np.append(index, 0), np.append(moved, x[0])).astype(float)
    far_left, left, right, far_right = np.moveaxis(
        values[:-1].reshape(moved.shape) - values[-1], 2, 0
    )
    slopes = np.stack(
        [
            (8 * (right - left) - far_right + far_left) / (12 * steps),
            (far_left - 4 * left) / (2 * steps),
            (4 * right - far_right) / (2 * steps),
        ]
    )
    rounding = np.finfo(x.dtype).eps * abs(values[-1]) / steps[:, 1:]
    errors = np.nan_to_num(np.abs(np.diff(slopes)) + rounding, nan=np.inf, posinf=np.inf)
    best = np.argmin(errors, axis=-1)[..., None]
    chosen = (np.take_along_axis(array, best, -1)[..., 0] for array in (slopes[..., 1:], errors))
    return Differences(*chosen)
