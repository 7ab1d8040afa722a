"""The warnings that say when a fit's standard errors can't be taken at their word."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._inference.covariance import Uncertainty
from .._inference.report import name_list, number
from .._inference.residuals import Series, check_residuals
from .._inference.sections import Rival
from .._optimize.descent import Stop
from .._solver import Code, describe_outcome
from .data.samples import output_names
from .objectives.interface import Objective, Optimum
from .objectives.scoring import Aux
from .start import describe_non_finite

if TYPE_CHECKING:
    from .result import Fit

FIT_THE_PATH = (
    "The model is sensitive to its start, so a small error in the history or a parameter throws "
    'off the rest. Fit with history="estimate", or with shooting="multiple" if the history is exact'
)

_EXACT = 1e-4
"""Residuals under this share of an output's spread are numerical error, which has patterns."""
_MATTERS = 1.1
"""Standard errors that are too small by less than this factor are not worth a warning."""


def _in_order_of_time(optimum: Optimum, matrices: Sequence[np.ndarray], column: int) -> np.ndarray:
    """One column of each experiment's matrix, at its measured values; NaN between experiments."""
    pieces = []
    for data, matrix in zip(optimum.datas, matrices, strict=True):
        if column < matrix.shape[1]:
            order = np.argsort(data.ts, kind="stable")
            present = ~np.isnan(np.asarray(data._samples().measured)[order, column])
            pieces += [matrix[order, column][present], [np.nan]]
    return np.concatenate(pieces)


def residual_series(
    objective: Objective, optimum: Optimum, fitted: Sequence[np.ndarray], exact: float = _EXACT
) -> list[Series]:
    """The standardised residuals of each output that misses by more than `exact` of its spread."""
    samples = [jax.tree.map(np.asarray, data._samples()) for data in optimum.datas]
    each = [objective._standardised(own, ys) for own, ys in zip(samples, fitted, strict=True)]
    standardised = [matrix for matrix in each if matrix is not None]
    if not standardised or any(own.distribution is not None for own in samples):
        return []
    names = max((output_names(data.ys) for data in optimum.datas), key=len)
    found = []
    for column, name in enumerate(names):
        residuals, levels, measured = (
            _in_order_of_time(optimum, matrices, column)
            for matrices in (standardised, fitted, [np.asarray(own.measured) for own in samples])
        )
        present = ~np.isnan(measured)
        error, size = (np.linalg.norm(a[present]) for a in (measured - levels, measured))
        spread = np.std(measured[present]) * present.sum() ** 0.5 if present.any() else 0
        if error > max(exact * spread, 10 * float(optimum.accuracy) * size):
            found.append(Series(name, residuals, abs(levels), objective._remedies(optimum, column)))
    return found


def residual_warnings(fit: "Fit") -> list[str]:
    """For residuals that are correlated, too large or of uneven size."""
    if fit._covariance_scale() is None or not np.isfinite(fit.cost):
        return []
    optimum = fit._optimum()
    outputs = fit._residual_series()
    share_free = float(optimum.degrees_of_freedom / max(optimum.aux.measurements, 1))
    check = partial(check_residuals, share_free=share_free, named=optimum.measured.size > 1)
    lines = check(outputs)
    correlated = any(s.remedies.correlation in line for s in outputs for line in lines)
    if correlated and (advice := fit._advice_on_sensitivity()):
        remedies = [
            s.remedies._replace(correlation=f"{advice}. {s.remedies.correlation}") for s in outputs
        ]
        return check([s._replace(remedies=r) for s, r in zip(outputs, remedies, strict=True)])
    return lines


def plausible_rivals(
    rivals: Sequence[Rival], threshold: float, x: np.ndarray, half_widths: np.ndarray
) -> list[str]:
    """For other minima that cost less than `threshold`, and that the intervals leave out."""
    found = []
    for rival in (rival for rival in rivals if rival["cost"] < threshold):
        values = np.array([*rival["params"].values()])
        # A parameter at a bound has no interval, and so any other value lies outside it.
        outside = abs(values - x) > np.nan_to_num(half_widths, nan=0, posinf=np.inf)
        moved = [item for item, far in zip(rival["params"].items(), outside, strict=True) if far]
        if moved:
            found.append(name_list([f"{name} = {number(value, 4)}" for name, value in moved]))
    if not found:
        return []
    more = f" (and {len(found) - 1} more: see `rivals`)" * (len(found) > 1)
    return [
        f"The data can't reject a rival minimum, at {found[0]}{more}, which the intervals leave "
        "out. Report both, or exclude one by the bounds if you know better."
    ]


def narrowed_by_bounds(
    optimum: Optimum, held: Uncertainty, released: Uncertainty, on_edge: np.ndarray
) -> list[str]:
    """For errors that would be larger if the parameters `on_edge` didn't count as known."""
    names = np.array(optimum.names)
    wider = (np.asarray(released.stderr) > _MATTERS * np.asarray(held.stderr)) & ~optimum.is_noise
    if not wider.any():
        return []
    verb = "sits" if on_edge.sum() == 1 else "sit"
    return [
        f"interval() can't be trusted for {name_list(names[wider].tolist())}, since "
        f"{name_list(names[on_edge].tolist())} {verb} at a bound. Use profile(), which allows for "
        "that."
    ]


def _interval_warnings(fit: "Fit") -> list[str]:
    """For rival minima and for bounds, neither of which the standard errors see."""
    if (scale := fit._covariance_scale()) is None or not np.isfinite(fit.cost):
        return []
    search = jax.tree.map(np.asarray, fit._search)
    errors = fit._errors()
    is_noise = fit._is_nuisance()
    reach = float(fit._quantile(0.95)) * fit._stderr_factor_for_exact_data()
    threshold = float(fit.cost) + scale.rise_at(reach)
    half_widths = np.where(is_noise, np.inf, reach * np.asarray(errors.stderr))
    lines = plausible_rivals(fit.rivals, threshold, search.best.x, half_widths)
    on_edge = search.at_bound() & (search.box.lower < search.box.upper) & ~is_noise
    if on_edge.any() and (released := fit._uncertainty(search.at_bound() & ~on_edge)):
        lines += narrowed_by_bounds(fit._optimum(), errors, released, on_edge)
    return lines


def _search_warnings(fit: "Fit") -> list[str]:
    search = fit._search
    lines = []
    failure = Aux.unpack(search.best.failure_aux)
    if not fit.converged and search.best.failures and failure.code != Code.OK:
        lines.append(f"A trial solve failed. {describe_outcome(np.asarray(failure.outcome))}")
    if failed := int((search.stops == Stop.BAD_START).sum()):
        lines.append(f"The model could not be evaluated at {failed} of the starts.")
        if search.stops[0] == Stop.BAD_START and (where := describe_non_finite(fit._problem)):
            lines[-1] += f" At its own values, {where}."
    if fit.history is not None and not fit.converged:
        lines.append("Check the optimizer's learning rate too: see the costs in `history`.")
    return lines


def all_warnings(fit: "Fit") -> list[str]:
    """Those that follow the warnings on convergence, bounds and identifiability."""
    doubts = residual_warnings(fit)
    poor = bool(doubts) or not fit.converged or bool(fit._is_poorly_determined().any())
    hint = fit._start_hint() if poor else None
    own = fit._fitted_objective()._warnings(fit._optimum())
    return [*filter(None, [hint]), *_search_warnings(fit), *own, *doubts, *_interval_warnings(fit)]
