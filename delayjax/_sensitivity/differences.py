"""Finite differences that choose their own step, and notice a kink."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

CENTRAL = 0
LEFT = 1
RIGHT = 2
"""The rows of `Differences`."""

_OFFSETS = np.array([-2, -1, 1, 2])
"""Where the function is evaluated, in steps from the parameter's value."""


class Differences(NamedTuple):
    """A `CENTRAL`, a `LEFT` and a `RIGHT` row of estimates, with a column for each parameter."""

    slopes: np.ndarray
    errors: np.ndarray


def sizes_of(x: np.ndarray) -> np.ndarray:
    """The scale on which each parameter is varied."""
    return np.where(x == 0, 1, np.abs(x))


def _relative_steps(dtype: np.dtype) -> np.ndarray:
    """The steps that are tried, from the largest to the smallest."""
    if dtype == np.float64:
        return 10.0 ** -np.arange(2.0, 8.0)
    return 3.0 ** -np.arange(2, 7)


def finite_differences(
    values_at: Callable[[np.ndarray, np.ndarray], np.ndarray], x: np.ndarray
) -> Differences:
    """The slopes of a function, given `values_at(parameter indices, their new values)`.

    Of a sequence of steps, each formula takes the one at which it agrees best with the step before.
    """
    steps = sizes_of(x)[:, None] * _relative_steps(x.dtype)  # parameters by steps
    moved = (x[:, None, None] + steps[..., None] * _OFFSETS).astype(x.dtype)
    index = np.broadcast_to(np.arange(x.size)[:, None, None], moved.shape)

    # One batch holds them all. Its last member sets x[0] to itself, which gives the value at x.
    values = values_at(np.append(index, 0), np.append(moved, x[0])).astype(float)
    at_x = values[-1]
    changes = values[:-1].reshape(moved.shape) - at_x
    far_left, left, right, far_right = np.moveaxis(changes, 2, 0)

    central_slope = (8 * (right - left) - far_right + far_left) / (12 * steps)
    left_slope = (far_left - 4 * left) / (2 * steps)
    right_slope = (4 * right - far_right) / (2 * steps)
    slopes = np.stack([central_slope, left_slope, right_slope])

    # The largest step only serves to judge the second.
    rounding = np.finfo(x.dtype).eps * abs(at_x) / steps[:, 1:]
    errors = np.nan_to_num(np.abs(np.diff(slopes)) + rounding, nan=np.inf, posinf=np.inf)
    best = np.argmin(errors, axis=-1)[..., None]
    return Differences(
        slopes=np.take_along_axis(slopes[..., 1:], best, axis=-1)[..., 0],
        errors=np.take_along_axis(errors, best, axis=-1)[..., 0],
    )
