"""Whether a controller was running, and whether anything from outside the loop moved it.

In open loop, an input's next move owes nothing to the output. Under feedback the output explains
it, and what it leaves unexplained came from outside: a set point, or a test signal. Without any of
that, the log shows the controller and not the plant.
"""

from typing import Literal

import numpy as np

Loop = Literal["open", "excited", "hidden"]

_LAGS = 8
"""How many samples back the regression of an input's moves looks."""
_FEWEST_LEVELS = 6
"""An input with fewer different values was moved in steps, and not by a controller."""
_EXPLAINED = 0.2
"""The share of an input's new moves that the output must explain."""
_EXPLAINED_IF_HIDDEN = 0.5
"""If it explains less than this, the rest is a test signal."""
_SIGNIFICANCE = 1e-6
_TINY = 1e-300
"""Keeps a divisor from being zero."""


def _lagged(values: np.ndarray, lags: range) -> np.ndarray:
    """The values at each of these lags, side by side, from the first sample that has them all."""
    return np.column_stack([values[_LAGS + 1 - lag : len(values) - lag] for lag in lags])


def _residuals(regressors: np.ndarray, target: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """In all rows, those of a regression with a constant over the rows that are `kept`."""
    centred = regressors - regressors.mean(axis=0)
    scaled = np.column_stack([np.ones(target.size), centred / (centred.std(axis=0) + _TINY)])
    coefficients, *_ = np.linalg.lstsq(scaled[kept], target[kept], rcond=1e-9)
    return target - scaled @ coefficients


def _loop_of(u: np.ndarray, y: np.ndarray, input: int) -> Loop:
    """For one input, by an F test: do the outputs explain its moves beyond what past inputs do?"""
    from scipy.special import fdtrc

    moves = np.diff(u[:, input])[_LAGS:]
    past_inputs = _lagged(u, range(1, _LAGS + 2))
    outputs = _lagged(y, range(_LAGS + 1))
    both = np.hstack([past_inputs, outputs])
    if np.unique(u[:, input]).size < _FEWEST_LEVELS or moves.size < 3 * both.shape[1]:
        return "open"

    # A step of the set point is a move that nothing explains, so the largest are set aside.
    kept = np.ones(moves.size, bool)
    residuals = _residuals(both, moves, kept)
    for _ in range(4):
        kept = abs(residuals) <= 4 * np.quantile(abs(residuals), 0.8)
        residuals = _residuals(both, moves, kept)

    squares_with = np.sum(residuals[kept] ** 2)
    squares_without = np.sum(_residuals(past_inputs, moves, kept)[kept] ** 2)
    rarely_moves = np.count_nonzero(moves[kept]) < 0.1 * kept.sum()
    follows_own_past = squares_without < 1e-12 * (moves @ moves)  # as a ramp or a sine does
    if rarely_moves or follows_own_past:
        return "open"

    freedom = kept.sum() - both.shape[1] - 1
    n_added = outputs.shape[1]
    variance_with = squares_with / freedom
    variance_without = squares_without / (freedom + n_added)
    explained = 1 - variance_with / variance_without
    f_ratio = (squares_without - squares_with) / n_added / max(variance_with, _TINY)
    if explained < _EXPLAINED or not fdtrc(n_added, freedom, f_ratio) < _SIGNIFICANCE:
        return "open"

    was_stepped = abs(residuals).max() > 5 * np.sqrt(squares_without / kept.sum())
    return "excited" if was_stepped or explained < _EXPLAINED_IF_HIDDEN else "hidden"


def _without_gaps(y: np.ndarray) -> np.ndarray:
    """With each output's missing values interpolated."""
    rows = np.arange(len(y))
    columns = []
    for values in y.T:
        known = ~np.isnan(values)
        columns.append(np.interp(rows, rows[known], values[known]))
    return np.column_stack(columns)


def find_loop(u: np.ndarray, y: np.ndarray, setpoint: np.ndarray | None) -> Loop:
    """The worst case among the inputs. A `setpoint`, if known, settles whether it moved."""
    if len(y) <= 3 * _LAGS:
        return "open"

    filled = _without_gaps(y)
    loops = {_loop_of(u, filled, input) for input in range(u.shape[1])}
    if loops == {"open"}:
        return "open"

    setpoint_moved = setpoint is not None and np.ptp(setpoint, axis=0).max() > 0
    return "hidden" if "hidden" in loops and not setpoint_moved else "excited"
