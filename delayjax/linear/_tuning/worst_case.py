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
    (estimate,) = _flat(fit.params, rows=1)
    (stderr,) = _flat(fit.stderr, rows=1)
    ends = _flat(fit.interval(), rows=2)
    of_plant = np.array([name.startswith("plant") for name in fit.names])
    varied = np.flatnonzero(of_plant & ~np.isnan(stderr))

    unbounded = [fit.names[k] for k in varied if not np.isfinite(ends[:, k]).all()]
    if unbounded:
        warning = Finding(
            TuningKind.UNBOUNDED_PARAMETER,
            "The data puts no limit on {names}, so the loop may be unstable.",
            {"names": ", ".join(unbounded)},
            cure="Fix or bound that in the fit, or repeat the test with a larger move.",
        )
        return UNSTABLE, [warning]

    distance_down, distance_up = abs(ends - estimate)[:, varied]
    covariance = np.asarray(fit.covariance, float)
    axes = _correlation_root(covariance[np.ix_(varied, varied)])

    def margins_towards(direction: np.ndarray) -> Margins:
        # For each parameter, the signed share of the way to an end of its interval
        shares = axes @ direction / np.linalg.norm(direction)
        x = estimate.copy()
        x[varied] += shares * np.where(shares > 0, distance_up, distance_down)
        model = fit._free.model(fit._data.arrays, x)  # pyright: ignore[reportArgumentType]
        plant = factorise(model._plant()[0][0])
        return margins(settings.loop(plant))

    found = np.array([nominal, *_search(margins_towards, axes)])
    worst_values = _WORSE * (_WORSE * found).max(axis=0)
    worst = Margins(*worst_values.tolist())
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
    unit_vectors = np.eye(len(axes))
    ahead = [evaluate(direction) for direction in unit_vectors]
    behind = [evaluate(-direction) for direction in unit_vectors]
    yield from ahead
    yield from behind

    # In the direction of its own row, a parameter is at the end of its interval.
    directions = list(axes)
    for first, second in combinations(unit_vectors, 2):
        directions += [first + second, first - second]
    for direction in directions:
        yield evaluate(direction)
        yield evaluate(-direction)

    # An infinite margin has no slope.
    with np.errstate(invalid="ignore"):
        slopes = _WORSE * np.subtract(ahead, behind).reshape(-1, _WORSE.size)
    for direction in slopes.T:
        if np.isfinite(direction).all() and direction.any():
            yield evaluate(direction)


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
