"""Checks that residuals are what the standard errors take them for: independent, and of one size.

A finding must be significant, and large enough to matter. The tests' levels add up to 2.5%, which
all outputs share, so a correct model rarely draws a warning.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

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


class Finding(NamedTuple):
    """What a test saw in one output."""

    series: Series
    p_value: float
    factor: float
    """By how much the standard errors may be too small."""
    text: str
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


def _correlation(series: Series) -> Finding:
    products = series.residuals[1:] * series.residuals[:-1]
    pairs = max(int(np.sum(~np.isnan(products))), 1)
    found = min(float(np.nansum(products)) / pairs / _rms(series.present) ** 2, 0.999)
    # For an AR(1) process, this is how much less precise a mean is than independence suggests.
    factor = np.sqrt((1 + max(found, 0)) / (1 - found)) * _overstated(series)
    text = f"are correlated in time ({found:.2f} between neighbours)"
    p_value = _upper_tail((found + 1 / pairs) * pairs**0.5)
    return Finding(series, p_value, factor, text, series.remedies.correlation)


def _misfit(series: Series, share_free: float) -> Finding | None:
    from scipy.special import chdtrc

    freedom = share_free * series.present.size
    total = float(np.sum(series.present**2))
    if series.remedies.misfit is None or freedom < 1:
        return None
    factor = (total / freedom) ** 0.5
    text = f"are larger than {series.remedies.noise_level} allows"
    return Finding(series, float(chdtrc(freedom, total)), factor, text, series.remedies.misfit)


def _trend(series: Series) -> Finding | None:
    sizes = abs(series.present)
    levels = series.levels[~np.isnan(series.residuals)]
    found = _rank_correlation(sizes, levels)
    remedy = series.remedies.growing if found > 0 else series.remedies.shrinking
    if remedy is None:
        return None
    widest = sizes[np.argsort(-found * levels, kind="stable")][: max(sizes.size // 4, 2)]
    factor = _rms(widest) / (max(_rms(sizes), 1) if series.remedies.misfit else _rms(sizes))
    text = f"spread more where the output is {'large' if found > 0 else 'small'}"
    return Finding(series, _upper_tail(abs(found) * (sizes.size - 1) ** 0.5), factor, text, remedy)


def _unequal(outputs: Sequence[Series]) -> list[Finding]:
    """Wilcoxon's test, of the output with the largest residuals against the others."""
    pooled = [series for series in outputs if series.remedies.unequal]
    if len(pooled) < 2:
        return []
    worst = max(pooled, key=lambda series: _rms(series.present))
    sizes = abs(np.concatenate([series.present for series in pooled]))
    inside = np.concatenate([np.full(series.present.size, series is worst) for series in pooled])
    p_value = _upper_tail(_rank_correlation(sizes, inside) * (sizes.size - 1) ** 0.5)
    factor = _rms(worst.present) / _rms(sizes)
    text = "are larger than those of the other outputs"
    return [Finding(worst, p_value, factor, text, worst.remedies.unequal or "")]


def _warning(findings: Sequence[Finding], named: bool) -> str:
    worst = max(findings, key=lambda finding: finding.factor)
    others = [finding.series.name for finding in findings if finding is not worst]
    whose = f" of {worst.series.name}" * named
    also = f" (likewise for {name_list(others)})" if others else ""
    factor = f"{worst.factor:.1f}" if worst.factor < 10 else f"{worst.factor:.0f}"
    return (
        f"The residuals{whose} {worst.text}{also}, so the standard errors may be {factor} times "
        f"too small. {worst.remedy}."
    )


def check_residuals(outputs: Sequence[Series], share_free: float, named: bool) -> list[str]:
    """A warning for each kind of fault, the largest first.

    Args:
        outputs: The residuals of each output.
        share_free: The degrees of freedom for each measurement.
        named: Whether to name the outputs.
    """
    outputs = [series for series in outputs if series.present.any()]
    long = [series for series in outputs if series.present.size >= _FEWEST]
    tests = [
        (_CORRELATION_LEVEL, [_correlation(series) for series in long]),
        (_MISFIT_LEVEL, [_misfit(series, share_free) for series in outputs]),
        (_TREND_LEVEL, [_trend(series) for series in long]),
        (_UNEQUAL_LEVEL, _unequal(long)),
    ]
    kinds = [
        [f for f in findings if f and f.p_value * len(outputs) < level and f.factor > _MATTERS]
        for level, findings in tests
    ]
    kinds = sorted(filter(None, kinds), key=lambda findings: -max(f.factor for f in findings))
    return [_warning(findings, named) for findings in kinds]
