"""The findings that say when a fit's standard errors can't be taken at their word.

They follow those on convergence, bounds and identifiability, which `Estimate` makes for every fit.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._inference.findings import Finding, Severity
from .._inference.report import name_list, number
from .._inference.residuals import ResidualKind, Series, check_residuals
from .._inference.sections import Rival
from .._optimize.descent import Stop
from .._solver import Code, describe_outcome
from .data.measurements import Data
from .data.samples import output_names
from .estimators.interface import Symptoms
from .fitted import Fitted

_MATTERS = 1.1
"""Standard errors that are too small by less than this factor are not worth a warning."""


class DiagnosisKind(enum.StrEnum):
    TRIAL_FAILED = enum.auto()
    STARTS_FAILED = enum.auto()
    LEARNING_RATE = enum.auto()
    RIVAL_MINIMUM = enum.auto()
    NARROWED_BY_BOUND = enum.auto()


class UsualIntervals(NamedTuple):
    """What a fit says of its own 95% intervals."""

    stderr: Float[np.ndarray, " p"]
    reach: float
    """How many standard errors they reach to each side."""
    rivals: Sequence[Rival]
    any_poorly_determined: bool


def diagnose(fitted: Fitted, intervals: UsualIntervals, was_trained: bool) -> list[Finding]:
    """All findings on a single fit with known numbers. `was_trained` is true for optax's."""
    estimator = fitted.estimator
    series = _residual_series(fitted) if fitted.has_errors else []
    on_residuals = _on_residuals(fitted, series)
    symptoms = Symptoms(
        has_residuals=bool(series),
        residuals_fail=bool(on_residuals),
        is_at_a_bound=bool(fitted.is_on_an_edge.any()),
    )

    findings = estimator.findings(fitted.estimates, symptoms)
    converged = fitted.search.best.stop == Stop.CONVERGED
    is_poor = bool(on_residuals) or not converged or intervals.any_poorly_determined
    if is_poor and (on_start_time := estimator.doubt_on_start_time(fit_is_poor=True)):
        findings.append(on_start_time)
    findings += _on_the_search(fitted, was_trained)
    findings += fitted.objective._findings(fitted.optimum)
    findings += on_residuals
    if fitted.has_errors:
        findings += _on_rivals(fitted, intervals)
        findings += _on_bounds(fitted, intervals.stderr)
    return findings


# Residuals


def _in_order_of_time(
    datas: Sequence[Data], matrices: Sequence[np.ndarray], column: int
) -> np.ndarray:
    """One column of each experiment's matrix, at its measured values; NaN between experiments."""
    pieces = []
    for data, matrix in zip(datas, matrices, strict=True):
        if column < matrix.shape[1]:
            order = np.argsort(data.ts, kind="stable")
            is_present = ~np.isnan(np.asarray(data._samples().measured)[order, column])
            pieces += [matrix[order, column][is_present], [np.nan]]
    return np.concatenate(pieces)


def _misses(fitted: Fitted, measured: np.ndarray, outputs: np.ndarray) -> bool:
    """Whether one output misses its measurements by more than numerical error."""
    is_present = ~np.isnan(measured)
    if not is_present.any():
        return False
    measured = measured[is_present]
    misfit = np.linalg.norm(measured - outputs[is_present])
    of_estimator = fitted.estimator.RESOLUTION * np.linalg.norm(measured - measured.mean())
    of_solver = 10 * float(fitted.optimum.accuracy) * np.linalg.norm(measured)
    return bool(misfit > max(of_estimator, of_solver))


def _residual_series(fitted: Fitted) -> list[Series]:
    """The standardised residuals of each output that has any to speak of."""
    datas = fitted.problem.datas
    samples = [jax.tree.map(np.asarray, data._samples()) for data in datas]
    if any(own.distribution is not None for own in samples):
        return []
    outputs = [np.asarray(ys) for ys in fitted.outputs]
    each = map(fitted.objective._standardised, samples, outputs)
    standardised = [matrix for matrix in each if matrix is not None]
    if not standardised:
        return []

    series = []
    measurements = [own.measured for own in samples]
    for column, name in enumerate(max((output_names(data.ys) for data in datas), key=len)):
        levels = _in_order_of_time(datas, outputs, column)
        if _misses(fitted, _in_order_of_time(datas, measurements, column), levels):
            residuals = _in_order_of_time(datas, standardised, column)
            remedies = fitted.objective._remedies(fitted.optimum, column)
            series.append(Series(name, residuals, abs(levels), remedies))
    return series


def _on_residuals(fitted: Fitted, series: Sequence[Series]) -> list[Finding]:
    """For residuals that are correlated, too large or of uneven size."""
    if not series:
        return []
    optimum = fitted.optimum
    share_free = float(optimum.degrees_of_freedom / max(optimum.diagnostics.measurements, 1))
    has_several_outputs = optimum.measured.size > 1 or len(series) > 1
    findings = check_residuals(series, share_free, named=has_several_outputs)

    def with_the_estimators_cure(finding: Finding) -> Finding:
        if finding.kind != ResidualKind.CORRELATED:
            return finding
        cure = fitted.estimator.cure_for_correlation(fitted.estimates)
        return finding.with_first_cure(cure) if cure else finding

    return [with_the_estimators_cure(finding) for finding in findings]


# The search


def _on_the_search(fitted: Fitted, was_trained: bool) -> list[Finding]:
    search = fitted.search
    converged = search.best.stop == Stop.CONVERGED
    failure = search.best.failure_info
    findings = []

    if not converged and search.best.failures and failure.code != Code.OK:
        reason = describe_outcome(np.asarray(failure.outcome))
        findings.append(
            Finding(
                DiagnosisKind.TRIAL_FAILED, "A trial solve failed. {reason}", {"reason": reason}
            )
        )

    n_failed = int((search.stops == Stop.BAD_START).sum())
    if n_failed:
        statement = "The model could not be evaluated at {count} of the starts."
        where = fitted.estimator.describe_start() if search.stops[0] == Stop.BAD_START else None
        if where:
            statement += " At its own values, {where}."
        values = {"count": n_failed, "where": where}
        findings.append(Finding(DiagnosisKind.STARTS_FAILED, statement, values, "", Severity.NOTE))

    if was_trained and not converged:
        statement = "Check the optimizer's learning rate too: see the costs in `history`."
        findings.append(Finding(DiagnosisKind.LEARNING_RATE, statement, severity=Severity.NOTE))
    return findings


# What standard errors don't see


def plausible_rivals(fitted: Fitted, rivals: Sequence[Rival], reach: float) -> list[Rival]:
    """The other minima that an interval of `reach` standard errors would not reject."""
    assert fitted.covariance_scale is not None
    threshold = float(fitted.cost) + fitted.covariance_scale.rise_at(reach)
    return [rival for rival in rivals if rival["cost"] < threshold]


def describe_outside(rival: Rival, low: np.ndarray, high: np.ndarray) -> str:
    """The values of a rival minimum that lie outside these intervals; empty if none does."""
    ends = zip(rival["params"].items(), low, high, strict=True)
    outside = [(name, value) for (name, value), least, most in ends if not least <= value <= most]
    return name_list([f"{name} = {number(value, 4)}" for name, value in outside])


def _on_rivals(fitted: Fitted, intervals: UsualIntervals) -> list[Finding]:
    """For other minima that the data can't reject, and that the intervals leave out."""
    # A parameter at a bound has no interval, and so any other value lies outside it.
    half_widths = np.nan_to_num(intervals.reach * intervals.stderr, nan=0, posinf=np.inf)
    half_widths = np.where(fitted.optimum.is_noise, np.inf, half_widths)
    x = np.asarray(fitted.x)
    rivals = plausible_rivals(fitted, intervals.rivals, intervals.reach)
    places = [describe_outside(rival, x - half_widths, x + half_widths) for rival in rivals]
    places = [place for place in places if place]
    if not places:
        return []
    more = " (and {n_more} more: see `rivals`)" if len(places) > 1 else ""
    finding = Finding(
        DiagnosisKind.RIVAL_MINIMUM,
        "The data can't reject a rival minimum, at {place}"
        + more
        + ", which the intervals leave out.",
        {"place": places[0], "n_more": len(places) - 1},
        cure="Report both, or exclude one by the bounds if you know better.",
    )
    return [finding]


def _on_bounds(fitted: Fitted, stderr: np.ndarray) -> list[Finding]:
    """For errors that would be larger if the parameters at a bound didn't count as known."""
    on_edge = fitted.is_on_an_edge
    released = fitted.uncertainty(fitted.search.at_bound() & ~on_edge) if on_edge.any() else None
    if released is None:
        return []
    is_wider = (np.asarray(released.stderr) > _MATTERS * stderr) & ~fitted.optimum.is_noise
    if not is_wider.any():
        return []
    names = np.array(fitted.optimum.names)
    verb = "sits" if on_edge.sum() == 1 else "sit"
    finding = Finding(
        DiagnosisKind.NARROWED_BY_BOUND,
        "interval() can't be trusted for {narrowed}, since {at_bound} " + verb + " at a bound.",
        {
            "narrowed": name_list(names[is_wider].tolist()),
            "at_bound": name_list(names[on_edge].tolist()),
        },
        cure="Use profile(), which allows for that.",
    )
    return [finding]
