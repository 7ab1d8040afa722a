"""Intervals for linear fits that stay honest where the standard errors don't.

With held inputs the likelihood has a kink at every whole sample of dead time. Estimates stick to
those, where the curvature means nothing. So the interval is read from the whole profile of the
likelihood, as the central range of its area. For a parabola that is the usual interval. A jagged
profile can be narrow by luck, so the interval also spans what the estimate misses by in simulation.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._optimize.descent import Box, begin
from .._optimize.multistart import advance
from ._criteria import read_criterion
from ._diagnostics import autocorrelation
from ._noise import has_disturbance
from ._prediction import predict, simulate
from ._scoring import Scoring

if TYPE_CHECKING:
    from ._result import Fit

_NEGLIGIBLE = 7
"""This far below its peak, the log-likelihood adds nothing to the area."""
_BATCH = 8
_MOST_BATCHES = 14
_ITERATIONS = 15
_REPEATS = 4000
_FAR = 30
"""Predictions this far away, in squared standard deviations, hardly ever win a repeat."""
_MOST_MISS = 1.1
_SHARP = 0.02
"""An error under this share of a sample keeps the dead time between two kinks."""


class DeadTimeProfile(NamedTuple):
    """The best fits at a row of dead times, in order."""

    xs: np.ndarray
    rises: np.ndarray
    """Of the negative log-likelihood."""


def _predicted(fit: "Fit", x: np.ndarray) -> np.ndarray:
    """The one-step predictions with these parameters."""
    model, record = fit._free.model(fit._data.arrays, x), fit._padded_data().setting.record  # pyright: ignore[reportArgumentType]
    found = predict(model, record).mean if has_disturbance(model) else simulate(model, record)
    return np.asarray(found, float)[: len(fit._data.setting.record.u)]


def prediction_slopes(fit: "Fit", residuals: np.ndarray) -> np.ndarray:
    """How the predictions move with each parameter, in units of the residuals' size."""
    x = np.asarray(fit._search.best.x)
    steps = np.nan_to_num(0.1 * np.asarray(fit._errors().stderr), posinf=0)
    steps = np.minimum(steps, np.asarray(fit._search.box.upper) - x).astype(x.dtype)
    here = _predicted(fit, x)
    slopes = np.array(
        [_predicted(fit, x + s) - here if s.any() else 0 * here for s in np.diag(steps)]
    )
    return _standardised(slopes, residuals)


def _standardised(changes: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    size = np.sqrt(np.nanmean(residuals**2, axis=0))
    return np.where(np.isnan(residuals + changes), 0, changes) / np.where(size > 0, size, 1)


def widening(slopes: np.ndarray, residuals: np.ndarray, coloured: np.ndarray) -> np.ndarray:
    """By how much the `coloured` outputs' autocorrelation enlarges each error (a sandwich)."""
    spread = sum(
        own @ (_correlated(own, errors) if marked else own).T
        for own, errors, marked in zip(
            np.moveaxis(slopes, 2, 0), residuals.T, coloured, strict=True
        )
    )
    inverse = np.linalg.pinv(np.einsum("pko,qko->pq", slopes, slopes), 1e-10, hermitian=True)
    plain = np.diag(inverse)
    sandwich = np.diag(inverse @ spread @ inverse)
    return np.sqrt(np.maximum(sandwich / np.where(plain > 0, plain, np.inf), 1))


def _correlated(rows: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """`rows` times the errors' correlation matrix, taken to decay from its first lag on."""
    found = autocorrelation(errors)[:6]
    count = errors.size
    decay = found[1:].sum() / found[:-1].sum() if found.size > 1 and found[:-1].sum() > 0 else 0
    # A fit takes the slow part out of its residuals, which makes them seem to forget sooner.
    decay = np.clip(decay + 8 / count, 0, 1 - 2 / count)
    lags = np.minimum(np.arange(2 * count), np.arange(2 * count, 0, -1))
    kernel = np.where(lags > 0, max(found[0], 0) * decay ** np.maximum(lags - 1, 0), 1)
    return np.fft.irfft(np.fft.rfft(rows, 2 * count) * np.fft.rfft(kernel))[:, :count]


def _holder(
    fit: "Fit", place: int, factor: float
) -> Callable[[np.ndarray, np.ndarray], DeadTimeProfile]:
    """A function that fits with the dead time at each of some values, from one start."""
    setting = fit._data.setting
    box = fit._search.box
    best = float(fit.cost)
    model = fit._free.skeleton.fill(fit._data.arrays)
    rule = read_criterion(model, setting.record, fit._criterion, int(setting.skip))[0]
    freedom = fit._noise_degrees_of_freedom()
    data = fit._padded_data()

    def hold(values: np.ndarray, start: np.ndarray) -> DeadTimeProfile:
        xs, lower, upper = (np.tile(row, (values.size, 1)) for row in (start, box.lower, box.upper))
        xs[:, place] = lower[:, place] = upper[:, place] = values
        held = Box(lower, upper, box.accuracy)
        ends = advance(Scoring(rule, fit._free), data, held, begin(xs, held), _ITERATIONS)
        costs = np.asarray(ends.point.cost, float)
        rises = costs - best if freedom is None else float(freedom) / 2 * np.log(costs / best)
        return DeadTimeProfile(np.asarray(ends.x), rises / factor**2)

    return hold


def profile(fit: "Fit", place: int, factor: float) -> DeadTimeProfile | None:
    """Of one dead time, whose errors are widened by `factor`. None if it has no need of one."""
    x = np.asarray(fit._search.best.x)
    box = fit._search.box
    dt = float(fit._data.setting.record.dt)
    error = factor * float(fit._errors().stderr[place])
    if error < _SHARP * dt or not box.lower[place] < box.upper[place]:
        return None
    if fit._noise_degrees_of_freedom() is not None and not fit.cost > 0:
        return None
    first = max(min(error / 2, dt / 3), error / 4) if np.isfinite(error) else dt / 20
    hold = _holder(fit, place, factor)
    parts = [DeadTimeProfile(x[None], np.zeros(1))]
    for direction, bound in ((-1, box.lower[place]), (1, box.upper[place])):
        start = x
        for batch in range(_MOST_BATCHES):
            if start[place] == bound:
                break
            values = start[place] + direction * first * 1.3**batch * np.arange(1, _BATCH + 1)
            values = direction * np.unique(
                direction * np.clip(values, box.lower[place], box.upper[place])
            )
            parts.append(hold(values, start))
            start = parts[-1].xs[-1]
            if (parts[-1].rises[-_BATCH // 2 :] > _NEGLIGIBLE).all():
                break
        if np.isinf(error) and not parts[-1].rises[-1] > _NEGLIGIBLE:
            return None  # the data says nothing of it
    xs, rises = (np.concatenate(own) for own in zip(*parts, strict=True))
    order = np.argsort(xs[:, place])
    return DeadTimeProfile(xs[order], rises[order])


def simulated_errors(
    fit: "Fit", place: int, slopes: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """By how much a dead time's estimate would miss, in many repeats of the experiment.

    Each repeat picks the best of a row of dead times, with the other parameters linearised. That
    takes only the geometry of the predictions, and no fit.
    """
    x = np.asarray(fit._search.best.x)
    box = fit._search.box
    dt = float(fit._data.setting.record.dt)
    others, values, _ = np.linalg.svd(np.delete(slopes, place, 0).reshape(x.size - 1, -1).T, False)
    others = others[:, values > 1e-9 * values.max(initial=0)]
    here = _predicted(fit, x)
    room = float(box.lower[place] - x[place]), float(box.upper[place] - x[place])

    def change(shift: float) -> np.ndarray:
        moved = (x + shift * (np.arange(x.size) == place)).astype(x.dtype)
        moved[place] = max(moved[place], box.lower[place])
        found = _standardised(_predicted(fit, moved) - here, residuals).ravel()
        return found - others @ (found @ others)

    def distance(reach: float) -> float:
        return min(
            (np.sum(change(s) ** 2) for s in (-reach, reach) if room[0] < s < room[1]),
            default=np.inf,
        )

    reach = float(np.nan_to_num(4 * fit._errors().stderr[place], nan=dt / 20, posinf=dt / 20))
    while distance(reach) < _FAR:
        reach *= 1.5
    shifts = np.unique(np.clip(reach * np.linspace(-1, 1, 61), *room))
    changes = np.array([change(shift) for shift in shifts])
    values, vectors = np.linalg.eigh(gram := changes @ changes.T)
    rng = np.random.default_rng(0)
    luck = rng.normal(size=(_REPEATS, shifts.size)) * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return shifts[np.argmin(np.diag(gram) - 2 * luck, axis=1)]


def central_range(
    found: DeadTimeProfile, place: int, level: float, at_least: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For every parameter, the least and the most that it takes along the dead time's interval."""
    values = found.xs[:, place]
    rises = np.minimum(found.rises - found.rises.min(), 700)
    fine = np.interp(
        np.linspace(0, values.size - 1, 20 * values.size), np.arange(values.size), values
    )
    # The root of the rise is near a straight line, and so is what to interpolate.
    density = np.exp(-(np.interp(fine, values, np.sqrt(rises)) ** 2))
    area = np.append(0, np.cumsum(np.diff(fine) * (density[1:] + density[:-1])))
    ends = np.interp(area[-1] * np.array([1 - level, 1 + level]) / 2, area, fine)
    ends = np.array([min(ends[0], at_least[0]), max(ends[1], at_least[1])])
    inside = np.append(values[(values > ends[0]) & (values < ends[1])], ends)
    along = np.array([np.interp(inside, values, column) for column in found.xs.T])
    along[place] = inside
    return along.min(axis=1), along.max(axis=1)


def likely_miss(found: DeadTimeProfile, place: int, level: float, errors: np.ndarray) -> float:
    """By how much the estimate may miss, from its `simulated_errors`.

    Under heavy noise the linearised parameters there can mimic a dead time far away, as the real
    ones can't. So the miss is held to about the width of the profile's own interval.
    """
    low, high = central_range(found, place, level, np.array([np.inf, -np.inf]))
    return min(float(np.quantile(abs(errors), level)), _MOST_MISS * (high[place] - low[place]))
