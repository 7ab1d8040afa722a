"""The likelihood-ratio test of a model against a special case of it.

Nobody says which model is nested in which. So the larger is given the smaller's estimates, with its
further parameters at zero, at one or at a bound. If it then has the smaller's likelihood, it
includes that model.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._inference.report import name_list, number
from .._jax.trees import split_arrays
from .._model.free import all_floats
from .fitted import Fitted

_MOST_TRIES = 64


class LikelihoodRatio(NamedTuple):
    """The outcome of the test. `str` gives its line of a report."""

    statistic: float
    """Twice the gain in log-likelihood."""
    p_value: float
    on_boundary: list[str]
    """The parameters that the special case puts on the edge of their range, with their values."""
    without_effect: list[str]
    """The further parameters that have no effect in the special case."""

    def __str__(self) -> str:
        text = f"likelihood ratio {max(self.statistic, 0):.2f}, p = {number(self.p_value, 2)}"
        if self.on_boundary:
            text += f", allowing for the boundary at {name_list(self.on_boundary)}"
        if self.without_effect:
            names = name_list(self.without_effect)
            text += f"; the true p is larger, since {names} has no effect in the smaller model"
        return text


def _values_in(small: Fitted, large: Fitted) -> np.ndarray:
    """The smaller fit's value of each number that the larger fits; NaN if it has none."""
    parameters = large.problem.parameters
    x = np.full(large.x.size, np.nan)
    for experiment, places in zip(small.problem.experiments, parameters.model_index, strict=False):
        model = small.problem.model(small.x, experiment)
        floats = all_floats(model, samples=False)
        _, arrays = split_arrays(model)
        known = dict(zip(floats.labels, floats.extract(arrays), strict=True))
        x[places] = [known.get(label, np.nan) for label in parameters.frees[0].labels]

    estimates = dict(zip(small.optimum.names, np.asarray(small.x), strict=True))
    for place in np.flatnonzero(parameters.is_noise).tolist():
        name = large.optimum.names[place]
        x[place] = estimates.get(name, _implied_noise(small, name))
    return x


def _implied_noise(fitted: Fitted, name: str) -> float:
    """The most likely standard deviation, if least squares implies one."""
    if not (name.startswith("sd") and fitted.parameter_count > fitted.x.size):
        return np.nan
    return float(fitted.cost / fitted.optimum.diagnostics.measurements) ** 0.5


def _special_case(large: Fitted, small: Fitted) -> Fitted | None:
    """The larger model at a point where it is the smaller fit."""
    x = _values_in(small, large)
    box = jax.tree.map(np.asarray, large.search.box)
    unknown = np.flatnonzero(np.isnan(x)).tolist()

    def candidates(place: int) -> list[float]:
        values = 0, box.lower[place], 1, box.upper[place], float(large.x[place])
        return [value for value in dict.fromkeys(values) if np.isfinite(value)]

    tolerance = 1e-2 + 100 * box.accuracy * abs(small.log_likelihood)
    for values in itertools.islice(itertools.product(*map(candidates, unknown)), _MOST_TRIES):
        x[unknown] = values
        there = large.evaluated_at(x)
        if there is None or abs(there.log_likelihood - small.log_likelihood) < tolerance:
            return there
    return None


def _is_on_boundary(special: Fitted, place: int) -> bool:
    """At a bound or beyond, or at a zero below which the model is invalid, as for a delay."""
    x = np.array(special.x)
    box = special.search.box
    if not box.lower[place] < x[place] < box.upper[place]:
        return True
    if x[place] != 0:
        return False
    x[place] = -1e-3 * special.search.best.scale[place]
    below = special.evaluated_at(x)
    return below is None or not np.isfinite(below.cost)


def _noise_freedom(fitted: Fitted) -> Array | None:
    """The degrees of freedom of the noise level, if that was estimated."""
    scale = fitted.covariance_scale
    return None if scale is None else scale.degrees_of_freedom


def _tail(statistic: float, count: int, large: Fitted, small: Fitted) -> float:
    """The chance of a larger statistic from `count` useless parameters."""
    from scipy import stats

    if count == 0:
        return float(statistic <= 0)
    freedom = _noise_freedom(large)
    if _noise_freedom(small) is None or freedom is None or not freedom > 0:
        return float(stats.chi2.sf(statistic, count))
    # With a fitted noise level this is the F test, which is exact for a linear regression.
    exponent = statistic / large.optimum.diagnostics.measurements
    ratio = np.expm1(min(exponent, 700))  # any larger would overflow
    return float(stats.f.sf(ratio * freedom / count, count, freedom))


def _fitted_names(fitted: Fitted) -> dict[int, str]:
    """By place, the numbers that their bounds let move, named without their experiment."""
    parameters = fitted.problem.parameters
    box = fitted.search.box
    labels = [*parameters.frees[0].labels, *parameters.noise_names]
    return {
        int(place): label
        for places in parameters.index
        for place, label in zip(places, labels, strict=True)
        if box.lower[place] < box.upper[place]
    }


def likelihood_ratio(large: Fitted, small: Fitted) -> LikelihoodRatio | None:
    """The test, or None unless `small` is seen to be a special case of `large`."""
    count = int(large.parameter_count - small.parameter_count)
    of_small = set(_fitted_names(small).values())
    of_large = _fitted_names(large)
    if count <= 0 or not of_small <= set(of_large.values()):
        return None
    special = _special_case(large, small)
    if special is None:
        return None

    further = [place for place, name in of_large.items() if name not in of_small]
    is_idle = (np.diag(special.search.best.point.curvature) == 0) & ~large.optimum.is_noise
    idle = [place for place in further if is_idle[place] and count > 1]
    edges = [place for place in further if place not in idle and _is_on_boundary(special, place)]

    statistic = 2 * float(large.log_likelihood - small.log_likelihood)
    gain = statistic if statistic > 1e-6 else 0.0
    p_value = _tail(gain, count, large, small)
    if edges:
        # Half of all estimates would lie beyond the boundary, and gain nothing (Self and Liang,
        # 1987). With several parameters on boundaries this is an upper limit.
        p_value = (p_value + _tail(gain, count - 1, large, small)) / 2

    names = large.optimum.names
    on_boundary = [f"{names[place]} = {number(special.x[place], 3)}" for place in edges]
    return LikelihoodRatio(statistic, p_value, on_boundary, [names[place] for place in idle])
