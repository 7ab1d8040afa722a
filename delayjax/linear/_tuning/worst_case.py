"""The worst margins of fixed settings over the 95% region of a fit's plant.

The region is the ellipsoid of the estimates' correlations, stretched on each side of each
parameter to the end of its interval. The points tried are on its surface, and none is random.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import combinations

import numpy as np
from jaxtyping import PyTree

from ..._inference.findings import Finding
from .._result import Fit
from .design import POOR_PEAK
from .factors import factorise
from .findings import TuningKind
from .margins import UNSTABLE, Margins, margins
from .rules import Settings

_WORSE = np.array([1, -1, -1, -1])
"""The direction in which each of `Margins` gets worse."""


def worst_case(fit: Fit, settings: Settings, nominal: Margins) -> tuple[Margins, list[Finding]]:
    """The worst of each margin, and a warning if they are poor."""
    (estimate,) = _flat(fit.params, 1)
    ends = _flat(fit.interval(), 2)
    of_plant = np.array([name.startswith("plant") for name in fit.names])
    varied = np.flatnonzero(of_plant & ~np.isnan(_flat(fit.stderr, 1)[0]))
    if unbounded := [fit.names[k] for k in varied if not np.isfinite(ends[:, k]).all()]:
        warning = Finding(
            TuningKind.UNBOUNDED_PARAMETER,
            "The data puts no limit on {names}, so the loop may be unstable.",
            {"names": ", ".join(unbounded)},
            cure="Fix or bound that in the fit, or repeat the test with a larger move.",
        )
        return UNSTABLE, [warning]
    below, above = abs(ends - estimate)[:, varied]
    axes = _correlation_root(np.asarray(fit.covariance, float)[np.ix_(varied, varied)])

    def margins_towards(direction: np.ndarray) -> Margins:
        reach = axes @ direction / np.linalg.norm(direction)
        x = estimate.copy()
        x[varied] += reach * np.where(reach > 0, above, below)
        model = fit._free.model(fit._data.arrays, x)  # pyright: ignore[reportArgumentType]
        return margins(settings.loop(factorise(model._plant()[0][0])))

    found = np.array([nominal, *_search(margins_towards, axes)])
    worst = Margins(*(_WORSE * (_WORSE * found).max(axis=0)).tolist())
    return worst, _warnings(worst)


def _flat(named: Mapping[str, PyTree], rows: int) -> np.ndarray:
    """Values keyed like `free`, with a column for each of `Fit.names`."""
    parts = [
        _flat(value, rows) if isinstance(value, Mapping) else np.asarray(value, float)
        for value in named.values()
    ]
    return np.hstack([part.reshape(rows, -1) for part in parts])


def _correlation_root(covariance: np.ndarray) -> np.ndarray:
    """A matrix with rows of length 1 that maps the unit sphere to the correlations' ellipsoid."""
    with np.errstate(divide="ignore", invalid="ignore"):
        deviation = np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(deviation, deviation)
    # A parameter with an infinite error has no correlations, and ranges over its bounds alone.
    correlation[~np.isfinite(correlation)] = 0
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, 0))
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def _search(evaluate: Callable[[np.ndarray], Margins], axes: np.ndarray) -> Iterator[Margins]:
    """The margins in fixed directions, and then in the one in which each falls fastest."""
    unit = np.eye(len(axes))
    ahead = [evaluate(d) for d in unit]
    behind = [evaluate(-d) for d in unit]
    yield from (*ahead, *behind)
    # In the direction of its own row, a parameter is at the end of its interval.
    for direction in (*axes, *(a + s * b for a, b in combinations(unit, 2) for s in (1, -1))):
        yield from (evaluate(direction), evaluate(-direction))
    with np.errstate(invalid="ignore"):
        slopes = _WORSE * np.subtract(ahead, behind).reshape(-1, _WORSE.size)
    yield from (evaluate(d) for d in slopes.T if np.isfinite(d).all() and d.any())


def _warnings(worst: Margins) -> list[Finding]:
    if worst.peak_sensitivity <= POOR_PEAK:
        return []
    if worst.stable:
        statement = "Within the model's 95% region the peak sensitivity reaches {peak:.3g}."
    else:
        statement = "Within the model's 95% region the loop can be unstable."
    warning = Finding(
        TuningKind.POOR_WORST_CASE,
        statement,
        {"peak": worst.peak_sensitivity},
        cure="Choose a longer closed-loop time with SIMC or lambda, or narrow the region by a "
        "longer test with larger moves.",
    )
    return [warning]
