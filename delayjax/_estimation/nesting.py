"""The likelihood-ratio test of a model against a special case of it.

Nobody says which model is nested in which. So the larger is given the smaller's estimates, with its
further parameters at zero, at one or at a bound. If it then has the smaller's likelihood, it
includes that model.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from .._inference.report import name_list, number
from .._jax.trees import split_arrays
from .._model.free import all_floats
from .result import Fit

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


def _values_in(small: Fit, large: Fit) -> np.ndarray:
    """The smaller fit's value of each number that the larger fits; NaN if it has none."""
    parameters = large._problem.parameters
    x = np.full(len(large.names), np.nan)
    for model, places in zip(small.models, parameters.model_index, strict=False):
        floats = all_floats(model, samples=False)
        known = dict(zip(floats.labels, floats.extract(split_arrays(model)[1]), strict=True))
        x[places] = [known.get(label, np.nan) for label in parameters.frees[0].labels]
    noise = dict(zip(small.names, np.asarray(small._search.best.x), strict=True))
    for place in np.flatnonzero(parameters.is_noise):
        name = large.names[place]
        x[place] = noise.get(name, _implied_noise(small, name))
    return x


def _implied_noise(fit: Fit, name: str) -> float:
    """The most likely standard deviation, if least squares implies one."""
    if not (name.startswith("sd") and fit._parameter_count() > len(fit.names)):
        return np.nan
    return float(fit.cost / fit._optimum().aux.measurements) ** 0.5


def _special_case(large: Fit, small: Fit) -> Fit | None:
    """The larger model at a point where it is the smaller fit."""
    x = _values_in(small, large)
    box = jax.tree.map(np.asarray, large._search.box)
    unknown = np.flatnonzero(np.isnan(x))
    own = np.asarray(large._search.best.x)
    choices = [
        [v for v in dict.fromkeys([0, box.lower[k], 1, box.upper[k], own[k]]) if np.isfinite(v)]
        for k in unknown
    ]
    for values in itertools.islice(itertools.product(*choices), _MOST_TRIES):
        x[unknown] = values
        if (there := large._evaluated_at(x)) is None:
            return None
        tolerance = 1e-2 + 100 * box.accuracy * abs(small.log_likelihood)
        if abs(there.log_likelihood - small.log_likelihood) < tolerance:
            return there
    return None


def _is_on_boundary(special: Fit, place: int) -> bool:
    """At a bound or beyond, or at a zero below which the model is invalid, as for a delay."""
    x = np.array(special._search.best.x)
    box = special._search.box
    if not box.lower[place] < x[place] < box.upper[place]:
        return True
    if x[place] != 0:
        return False
    x[place] = -1e-3 * special._search.best.scale[place]
    below = special._evaluated_at(x)
    return below is None or not np.isfinite(below.cost)


def _tail(statistic: float, count: int, large: Fit, small: Fit) -> float:
    """The chance of a larger statistic from `count` useless parameters."""
    from scipy import stats

    if count == 0:
        return float(statistic <= 0)
    freedom = large._noise_degrees_of_freedom()
    if small._noise_degrees_of_freedom() is None or freedom is None or not freedom > 0:
        return float(stats.chi2.sf(statistic, count))
    # With a fitted noise level this is the F test, which is exact for a linear regression.
    ratio = np.expm1(min(statistic / large._optimum().aux.measurements, 700))
    return float(stats.f.sf(ratio * freedom / count, count, freedom))


def _fitted_names(fit: Fit) -> dict[int, str]:
    """By place, the numbers that have room to move, named without their experiment."""
    parameters = fit._problem.parameters
    box = fit._search.box
    labels = [*parameters.frees[0].labels, *parameters.noise_names]
    named = {
        int(k): label for row in parameters.index for k, label in zip(row, labels, strict=True)
    }
    return {k: label for k, label in named.items() if box.lower[k] < box.upper[k]}


def likelihood_ratio(large: Fit, small: Fit) -> LikelihoodRatio | None:
    """The test, or None unless `small` is seen to be a special case of `large`."""
    count = int(large._parameter_count() - small._parameter_count())
    common = set(_fitted_names(small).values())
    fitted = _fitted_names(large)
    if count <= 0 or not common <= set(fitted.values()):
        return None
    if (special := _special_case(large, small)) is None:
        return None
    x = np.asarray(special._search.best.x)
    further = [k for k, name in fitted.items() if name not in common]
    idle = [k for k in further if special._search.best.point.curvature[k, k] == 0]
    edges = [k for k in further if _is_on_boundary(special, k)]
    idle = [k for k in idle if not large._problem.parameters.is_noise[k]] if count > 1 else []
    edges = [k for k in edges if k not in idle]
    statistic = 2 * float(large.log_likelihood - small.log_likelihood)
    gain = statistic if statistic > 1e-6 else 0.0
    p_value = _tail(gain, count, large, small)
    if edges:
        # Half of all estimates would lie beyond the boundary, and gain nothing (Self and Liang,
        # 1987). With several parameters on boundaries this is an upper limit.
        p_value = (p_value + _tail(gain, count - 1, large, small)) / 2
    on_boundary = [f"{large.names[k]} = {number(x[k], 3)}" for k in edges]
    return LikelihoodRatio(statistic, p_value, on_boundary, [large.names[k] for k in idle])
