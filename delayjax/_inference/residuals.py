"""Checks that residuals are what the standard errors take them for: independent, and of one size.

A finding must be significant, and large enough to matter. The tests' levels add up to 2.5%, which
all outputs share, so a correct model rarely draws a warning.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from .findings import Finding
from .report import name_list

_CORRELATION_LEVEL = 0.01
_MISFIT_LEVEL = 0.005
_TREND_LEVEL = 0.007
_UNEQUAL_LEVEL = 0.003
_MATTERS = 1.15
"""Standard errors that are too small by less than this factor are not worth a warning."""
_FEWEST = 6


class Remedies(NamedTuple):
    """What to try for each finding. A check is made only if it has a remedy."""

    correlation: str
    misfit: str | None = None
    """For residuals larger than a noise level that was not fitted."""
    growing: str | None = None
    shrinking: str | None = None
    """With `growing`, for a spread that changes with the fitted value."""
    unequal: str | None = None
    """For an output whose residuals are larger than those of the others."""
    noise_level: str = "the family"
    """What sets the noise level, if it was not fitted."""


class Series(NamedTuple):
    """One output's residuals in order of time, with a NaN between two experiments."""

    name: str
    residuals: Float[np.ndarray, " values"]
    """Each divided by the standard deviation that the fit gave it, up to a common factor."""
    levels: Float[np.ndarray, " values"]
    """The size of the fitted values."""
    remedies: Remedies

    @property
    def present(self) -> np.ndarray:
        return self.residuals[~np.isnan(self.residuals)]


class ResidualKind(enum.StrEnum):
    CORRELATED = enum.auto()
    TOO_LARGE = enum.auto()
    UNEVEN_SPREAD = enum.auto()
    UNEQUAL_OUTPUTS = enum.auto()


class _Evidence(NamedTuple):
    """What a test saw in one output."""

    series: Series
    p_value: float
    factor: float
    """By how much the standard errors may be too small."""
    pattern: str
    """What the residuals do, as the rest of a sentence."""
    remedy: str


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _upper_tail(z: float) -> float:
    from scipy.special import ndtr

    return float(ndtr(-z))


def _rank_correlation(a: np.ndarray, b: np.ndarray) -> float:
    """Spearman's coefficient; 0 if either is constant."""

    def centred_ranks(values: np.ndarray) -> np.ndarray:
        _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
        return (np.cumsum(counts) - counts / 2)[inverse] - values.size / 2

    a = centred_ranks(a)
    b = centred_ranks(b)
    return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) or 1))


def _overstated(series: Series) -> float:
    """Under 1 if a given noise level is larger than the residuals, which leaves room for faults."""
    return min(_rms(series.present), 1) if series.remedies.misfit else 1


def _correlation(series: Series) -> _Evidence:
    products = series.residuals[1:] * series.residuals[:-1]
    n_pairs = max(int(np.sum(~np.isnan(products))), 1)
    correlation = min(float(np.nansum(products)) / n_pairs / _rms(series.present) ** 2, 0.999)
    # For an AR(1) process, this is how much less precise a mean is than independence suggests.
    factor = np.sqrt((1 + max(correlation, 0)) / (1 - correlation)) * _overstated(series)
    # Under independence the correlation has a mean of -1 / n, and a variance of 1 / n.
    p_value = _upper_tail((correlation + 1 / n_pairs) * n_pairs**0.5)
    pattern = f"are correlated in time ({correlation:.2f} between neighbours)"
    return _Evidence(series, p_value, factor, pattern, series.remedies.correlation)


def _misfit(series: Series, share_free: float) -> _Evidence | None:
    """The chi-square test."""
    from scipy.special import chdtrc

    freedom = share_free * series.present.size
    if series.remedies.misfit is None or freedom < 1:
        return None
    total = float(np.sum(series.present**2))
    p_value = float(chdtrc(freedom, total))
    pattern = f"are larger than {series.remedies.noise_level} allows"
    return _Evidence(series, p_value, (total / freedom) ** 0.5, pattern, series.remedies.misfit)


def _trend(series: Series) -> _Evidence | None:
    """Spearman's test, of the residuals' sizes against the fitted values."""
    sizes = abs(series.present)
    levels = series.levels[~np.isnan(series.residuals)]
    correlation = _rank_correlation(sizes, levels)
    remedy = series.remedies.growing if correlation > 0 else series.remedies.shrinking
    if remedy is None:
        return None

    widest_first = np.argsort(-correlation * levels, kind="stable")
    widest_quarter = sizes[widest_first][: max(sizes.size // 4, 2)]
    assumed = max(_rms(sizes), 1) if series.remedies.misfit else _rms(sizes)
    p_value = _upper_tail(abs(correlation) * (sizes.size - 1) ** 0.5)
    pattern = f"spread more where the output is {'large' if correlation > 0 else 'small'}"
    return _Evidence(series, p_value, _rms(widest_quarter) / assumed, pattern, remedy)


def _unequal(outputs: Sequence[Series]) -> _Evidence | None:
    """Wilcoxon's test, of the output with the largest residuals against the others."""
    pooled = [series for series in outputs if series.remedies.unequal]
    if len(pooled) < 2:
        return None
    worst = max(pooled, key=lambda series: _rms(series.present))
    sizes = abs(np.concatenate([series.present for series in pooled]))
    is_of_worst = np.concatenate([np.full(one.present.size, one is worst) for one in pooled])
    p_value = _upper_tail(_rank_correlation(sizes, is_of_worst) * (sizes.size - 1) ** 0.5)
    factor = _rms(worst.present) / _rms(sizes)
    pattern = "are larger than those of the other outputs"
    return _Evidence(worst, p_value, factor, pattern, worst.remedies.unequal or "")


def _finding(kind: ResidualKind, evidence: Sequence[_Evidence], named: bool) -> Finding:
    """One for all the outputs that have this fault, which describes the worst of them."""
    worst = max(evidence, key=lambda one: one.factor)
    others = [one.series.name for one in evidence if one is not worst]
    whose = " of {output}" if named else ""
    also = " (likewise for {others})" if others else ""
    factor = "{factor:.1f}" if worst.factor < 10 else "{factor:.0f}"
    return Finding(
        kind,
        f"The residuals{whose} {worst.pattern}{also}, so the standard errors may be {factor} times "
        "too small.",
        {"output": worst.series.name, "others": name_list(others), "factor": worst.factor},
        cure=f"{worst.remedy}.",
    )


def check_residuals(outputs: Sequence[Series], share_free: float, named: bool) -> list[Finding]:
    """A finding for each kind of fault, the largest first.

    Args:
        outputs: The residuals of each output.
        share_free: The degrees of freedom for each measurement.
        named: Whether to name the outputs.
    """
    outputs = [series for series in outputs if series.present.any()]
    long = [series for series in outputs if series.present.size >= _FEWEST]
    tests = {
        ResidualKind.CORRELATED: (_CORRELATION_LEVEL, [_correlation(series) for series in long]),
        ResidualKind.TOO_LARGE: (
            _MISFIT_LEVEL,
            [_misfit(series, share_free) for series in outputs],
        ),
        ResidualKind.UNEVEN_SPREAD: (_TREND_LEVEL, [_trend(series) for series in long]),
        ResidualKind.UNEQUAL_OUTPUTS: (_UNEQUAL_LEVEL, [_unequal(long)]),
    }

    def counts(evidence: _Evidence, level: float) -> bool:
        is_significant = evidence.p_value * len(outputs) < level  # by Bonferroni's rule
        return is_significant and evidence.factor > _MATTERS

    findings = []
    for kind, (level, results) in tests.items():
        if evidence := [result for result in results if result and counts(result, level)]:
            findings.append(_finding(kind, evidence, named))
    return sorted(findings, key=lambda finding: -cast(float, finding.values["factor"]))
