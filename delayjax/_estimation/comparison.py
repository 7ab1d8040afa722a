"""`compare`: several fits to the same data, ranked by Akaike's criterion."""

import enum
import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._inference.display import Alert, Block, Grid, Printed
from .._inference.estimate import EstimateKind
from .._inference.findings import Finding, Severity, in_words
from .._inference.report import name_list, number
from .._inference.residuals import ResidualKind
from .._jax.arrays import columns
from .nesting import LikelihoodRatio, likelihood_ratio
from .result import Fit

_CLOSE = 2
"""Models whose criteria differ by less than this are about equally well supported."""
_STATISTIC_SLACK = 0.01
"""A likelihood-ratio statistic may be negative by this much without a warning."""


class ComparisonKind(enum.StrEnum):
    NOT_CONVERGED = enum.auto()
    MISSED_MINIMUM = enum.auto()
    OVERSTATED = enum.auto()
    UNDECIDED = enum.auto()
    OF_ONE_FIT = enum.auto()


@dataclass(frozen=True, repr=False)
class Comparison(Printed):
    """The result of `compare`. Print it for a table. Its dicts are in order of AIC.

    Attributes:
        best: The name of the fit with the lowest AIC.
        aic: Akaike's criterion of each fit.
        bic: The Bayesian criterion of each.
        weights: Akaike's weights, which add up to 1.
        p_values: For each pair of names `(larger, smaller)` of which the second model is a special
            case of the first, the chance of so large a gain in likelihood if the smaller is true.
        warnings: What a reader of the table should know, and then the best fit's own doubts.
    """

    best: str
    aic: dict[str, float]
    bic: dict[str, float]
    weights: dict[str, float]
    p_values: dict[tuple[str, str], float]
    warnings: list[str]
    _fits: dict[str, Fit]
    _tests: dict[tuple[str, str], LikelihoodRatio]

    def _row(self, name: str) -> list[str]:
        fit = self._fits[name]
        aic = self.aic[name]
        above_best = aic - self.aic[self.best]
        figures = fit.log_likelihood, aic, above_best, self.weights[name], fit.bic
        cells = [f"{float(figure):.2f}" for figure in figures]
        return [name, f"{fit._fitted.parameter_count:.0f}", *cells]

    def _report(self) -> list[Block]:
        header = ["model", "parameters", "log-likelihood", "AIC", "above best", "weight", "BIC"]
        return [
            f"Comparison of {len(self.aic)} fits: {self.best} has the lowest AIC",
            Grid(header, [self._row(name) for name in self.aic]),
            *(f"{' against '.join(pair)}: {test}" for pair, test in self._tests.items()),
            *map(Alert, self.warnings),
        ]


def _measurements(fit: Fit) -> np.ndarray:
    """A row of time, value and censoring for each measurement, sorted in that order."""
    rows = []
    for data in fit._problem.datas:
        samples = data._samples()
        ys = np.asarray(columns(samples.measured), float)
        sides = np.zeros(ys.shape) if samples.censoring is None else samples.censoring
        ts = np.broadcast_to(np.asarray(samples.ts)[:, None], ys.shape)
        rows.append(np.stack([ts, ys, sides], axis=-1)[~np.isnan(ys)])
    joined = np.concatenate(rows)
    return joined[np.lexsort(joined.T[::-1])]  # `lexsort` sorts by its last key first


def _check_fits(fits: Mapping[str, Fit]) -> None:
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise ValueError('compare needs a dict of two fits or more, as in {"delay": a, "none": b}.')
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise TypeError(f"{name!r} must be a result of delayjax.fit, got {type(fit).__name__}.")
        fit._require_evaluated(f"Comparing {name!r}")
        if np.isnan(fit.log_likelihood):
            raise ValueError(
                f"{name!r} has no likelihood to compare. Fit it by LeastSquares without a robust "
                'loss, or by a Likelihood: "student-t" gives outliers less weight.'
            )


def _difference(expected: np.ndarray, found: np.ndarray) -> str | None:
    """In words, how two results of `_measurements` differ."""
    if found.shape != expected.shape:
        return f"{len(expected)} values against {len(found)}"
    differs = ~np.isclose(found, expected, rtol=1e-12, atol=0).all(axis=1)
    if not differs.any():
        return None
    times = expected[differs, 0]
    return f"they first differ at time {times[0]:g}"


def _check_same_data(fits: Mapping[str, Fit]) -> None:
    first, *others = fits
    expected = _measurements(fits[first])
    for name in others:
        difference = _difference(expected, _measurements(fits[name]))
        if difference is not None:
            raise ValueError(
                f"{first!r} and {name!r} were fitted to different data ({difference}), so their "
                "likelihoods can't be compared. Fit both to the same values, in the same units; in "
                'place of taking logarithms, use Likelihood("log-normal").'
            )


def _on_the_minima(
    fits: Mapping[str, Fit], tests: Mapping[tuple[str, str], LikelihoodRatio]
) -> list[Finding]:
    """Signs that a fit has not reached its best minimum."""
    findings = [
        Finding(ComparisonKind.NOT_CONVERGED, "{name} did not converge.", {"name": name})
        for name, fit in fits.items()
        if not fit.converged
    ]
    findings += [
        Finding(
            ComparisonKind.MISSED_MINIMUM,
            "{large} includes {small} but fits worse, so it has missed its best minimum.",
            {"large": large, "small": small},
            cure="Fit it again from the estimates of {small}.",
        )
        for (large, small), test in tests.items()
        if test.statistic < -_STATISTIC_SLACK
    ]
    return findings


def _on_the_ranking(fits: Mapping[str, Fit], aic: Mapping[str, float]) -> list[Finding]:
    """Doubts on the lead of the best fit. `aic` is in rising order."""
    best, second = list(aic)[:2]
    gap = aic[second] - aic[best]
    values = {"best": best, "second": second, "gap": number(gap, 2)}
    findings = []
    if any(isinstance(finding.kind, ResidualKind) for finding in fits[best]._findings()):
        statement = (
            "The residuals of {best} fail a check (see its warnings), so these differences may "
            "be overstated."
        )
        findings.append(Finding(ComparisonKind.OVERSTATED, statement, values))
    if gap < _CLOSE:
        statement = "{second} is only {gap} above {best}: the data doesn't decide between them."
        findings.append(
            Finding(ComparisonKind.UNDECIDED, statement, values, severity=Severity.NOTE)
        )
    return findings


def _of_the_fits(fits: Mapping[str, Fit], best: str) -> list[Finding]:
    """The doubts on the best fit, which a reader will go on with, and which others have any."""

    def doubts(fit: Fit) -> list[Finding]:
        serious = [finding for finding in fit._findings() if finding.severity > Severity.NOTE]
        return [finding for finding in serious if finding.kind is not EstimateKind.NOT_CONVERGED]

    findings = [
        Finding(ComparisonKind.OF_ONE_FIT, "{name}: {doubt}", {"name": best, "doubt": doubt})
        for doubt in doubts(fits[best])
    ]
    others = [name for name, fit in fits.items() if name != best and doubts(fit)]
    if others:
        statement = "See also the warnings of {names}."
        values = {"names": name_list(others)}
        findings.append(
            Finding(ComparisonKind.OF_ONE_FIT, statement, values, severity=Severity.NOTE)
        )
    return findings


def _akaike_weights(aic: Mapping[str, float]) -> dict[str, float]:
    lowest = min(aic.values())
    # Compared before subtracting, since an exact fit has an infinite likelihood.
    log_support = [0 if value == lowest else (lowest - value) / 2 for value in aic.values()]
    support = np.exp(log_support)
    weights = support / support.sum()
    return dict(zip(aic, weights.tolist(), strict=True))


def compare(fits: Mapping[str, Fit]) -> Comparison:
    """Rank fits of different models to the same data.

    Where one model is a special case of another, it adds a likelihood-ratio test. That test allows
    for a special case on the edge of what is possible, such as a delay of zero.

    Args:
        fits: Results of `fit`, by name. They may differ in the model, in what is free, and in the
            family of the likelihood.

    Raises:
        ValueError: If the fits are to different data, or one has no likelihood.

    Example:
        `print(dj.compare({"delay": with_delay, "no delay": without}))`
    """
    _check_fits(fits)
    _check_same_data(fits)
    ranked = dict(sorted(fits.items(), key=lambda item: float(item[1].aic)))
    aic = {name: float(fit.aic) for name, fit in ranked.items()}
    bic = {name: float(fit.bic) for name, fit in ranked.items()}
    best = next(iter(ranked))

    tests = {}
    for large, small in itertools.permutations(ranked, 2):
        test = likelihood_ratio(fits[large]._fitted, fits[small]._fitted)
        if test is not None:
            tests[large, small] = test

    findings = _on_the_minima(fits, tests) + _on_the_ranking(fits, aic)
    findings += _of_the_fits(fits, best)
    return Comparison(
        best=best,
        aic=aic,
        bic=bic,
        weights=_akaike_weights(aic),
        p_values={pair: test.p_value for pair, test in tests.items()},
        warnings=in_words(findings),
        _fits=ranked,
        _tests=tests,
    )
