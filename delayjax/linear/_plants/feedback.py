"""Whether a controller was running, and whether anything from outside the loop moved it.

In open loop, an input's next move owes nothing to the output. Under feedback the output explains
it, and what it leaves unexplained came from outside: a set point, or a test signal. Without any of
that, the log shows the controller and not the plant.
"""

from typing import Literal

import numpy as np

Loop = Literal["open", "excited", "hidden"]

_LAGS = 8
_EXPLAINED = 0.2
"""The share of an input's new moves that the output must explain."""


def _lagged(values: np.ndarray, lags: range) -> np.ndarray:
    return np.column_stack([values[_LAGS + 1 - lag : len(values) - lag] for lag in lags])


def _residuals(regressors: np.ndarray, target: np.ndarray, kept: np.ndarray) -> np.ndarray:
    centred = regressors - regressors.mean(axis=0)
    scaled = np.column_stack([np.ones(target.size), centred / (centred.std(axis=0) + 1e-300)])
    return target - scaled @ np.linalg.lstsq(scaled[kept], target[kept], rcond=1e-9)[0]


def _loop_of(u: np.ndarray, y: np.ndarray, number: int) -> Loop:
    from scipy.special import fdtrc

    moves = np.diff(u[:, number])[_LAGS:]
    past = _lagged(u, range(1, _LAGS + 2))
    outputs = _lagged(y, range(_LAGS + 1))
    both = np.hstack([past, outputs])
    kept = np.ones(moves.size, bool)
    if np.unique(u[:, number]).size <= 5 or moves.size < 3 * both.shape[1]:
        return "open"
    # A step of the set point is a move that nothing explains, so the largest are set aside.
    rest = _residuals(both, moves, kept)
    for _ in range(4):
        kept = abs(rest) <= 4 * np.quantile(abs(rest), 0.8)
        rest = _residuals(both, moves, kept)
    alone, left = (np.sum(r[kept] ** 2) for r in (_residuals(past, moves, kept), rest))
    freedom = kept.sum() - both.shape[1] - 1
    count = outputs.shape[1]
    if np.count_nonzero(moves[kept]) < 0.1 * kept.sum() or alone < 1e-12 * (moves @ moves):
        return "open"
    explained = 1 - left / freedom / (alone / (freedom + count))
    ratio = (alone - left) / count / max(left / freedom, 1e-300)
    if explained < _EXPLAINED or not fdtrc(count, freedom, ratio) < 1e-6:
        return "open"
    stepped = abs(rest).max() > 5 * np.sqrt(alone / kept.sum())
    return "excited" if stepped or explained < 0.5 else "hidden"


def find_loop(u: np.ndarray, y: np.ndarray, setpoint: np.ndarray | None) -> Loop:
    """The worst case among the inputs. A `setpoint`, if known, settles whether it moved."""
    rows = np.arange(len(y))
    filled = [np.interp(rows, rows[~np.isnan(column)], column[~np.isnan(column)]) for column in y.T]
    loops = (
        {_loop_of(u, np.column_stack(filled), j) for j in range(u.shape[1])}
        if len(y) > 3 * _LAGS
        else {"open"}
    )
    if loops == {"open"}:
        return "open"
    moved = setpoint is not None and np.ptp(setpoint, axis=0).max() > 0
    return "excited" if moved or "hidden" not in loops else "hidden"
