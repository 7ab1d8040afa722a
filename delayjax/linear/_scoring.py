"""A criterion as the optimiser sees it: its cost, gradient and curvature.

The curvature is Gauss-Newton's for least squares, and Fisher's information for a likelihood (the
method of scoring). Both need only first derivatives, which are taken in forward mode.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax.arrays import float_dtype
from .._jax.kernels import fused
from .._jax.programs import jit_with_static
from .._model.free import Free
from .._optimize.criterion import FunctionCriterion, Point
from ._criteria import CostTerms, Rule, Setting, lead_terms, over_leads, prior_terms, total
from ._prediction import Forecaster, build_forecaster, further

T = TypeVar("T")
U = TypeVar("U")


class FitData(NamedTuple):
    """The traced arguments of a `Scoring`."""

    arrays: list[ArrayLike]
    """The model's arrays."""
    setting: Setting

    def padded(self) -> "FitData":
        """With the same cost, if the model is stable enough to run on past the record's end."""
        setting = self.setting._replace(record=self.setting.record._padded())
        return self._replace(setting=setting)


class Totals(NamedTuple):
    """Sums over the record alone, without any prior, which travel in `Point.info`."""

    weight: Array
    """The number of errors in the cost, each counted as often as it occurs."""
    cost: Array

    @classmethod
    def of(cls, point: Point) -> "Totals":
        return point.info


class _Sums(NamedTuple):
    """The cost of some terms, with its derivatives with respect to the p parameters."""

    cost: Array
    weight: Array
    scores: Float[Array, "p samples"]
    """Each sample's share of the gradient."""
    curvature: Float[Array, "p p"]


def _push_forward(function: Callable[[T], U], dual: tuple[T, T]) -> tuple[U, U]:
    """Apply `function` to a pair of a value and its derivatives, a row for each parameter."""
    value, tangents = dual

    def along(tangent: T) -> tuple[U, U]:
        return jax.jvp(function, (value,), (tangent,))

    return jax.vmap(along, out_axes=(None, 0))(tangents)


def _summed(rule: Rule, terms: CostTerms, slopes: CostTerms) -> _Sums:
    """The sums of `terms`, whose derivatives are `slopes`."""
    # A sum of squares lacks the likelihood's factor of a half.
    weights = terms.weights * (1 if rule.likelihood else 2)
    scores = jnp.sum(weights * (terms.errors * slopes.errors + slopes.logs), axis=-1)
    parts = (slopes.errors, slopes.logs) if rule.likelihood else (slopes.errors,)
    curvature = sum(jnp.einsum("pko,qko->pq", weights * part, part) for part in parts)
    return _Sums(total(rule, terms), terms.weights.sum(), scores, jnp.asarray(curvature))


@dataclass(frozen=True)
class Scoring:
    """The fixed part of a fit. Its data is the model's arrays and the criterion's setting."""

    rule: Rule
    free: Free

    def sums(self, data: FitData, x: Array) -> tuple[_Sums, _Sums | None]:
        """The sums over the record, and over the prior if there is one."""
        arrays, setting = data
        rule = self.rule
        seeded = x, jnp.eye(x.size, dtype=x.dtype)

        def forecaster_at(x: Array) -> Forecaster:
            return build_forecaster(self.free.model(arrays, x), setting.record, rule.slots)

        def measure(back: Array | int, dual: tuple[Forecaster, Forecaster]) -> _Sums:
            terms, slopes = _push_forward(partial(lead_terms, rule, setting, back), dual)
            return _summed(rule, terms, slopes)

        def advance(
            back: Array, dual: tuple[Forecaster, Forecaster]
        ) -> tuple[Forecaster, Forecaster]:
            return _push_forward(partial(further, back), dual)

        dual = fused(lambda: _push_forward(forecaster_at, seeded))
        sums = over_leads(rule, setting.horizon, dual, advance, measure)
        if rule.prior is None:
            return sums, None

        def prior_at(x: Array) -> CostTerms:
            return prior_terms(rule, setting, self.free.insert(arrays, x))

        terms, slopes = _push_forward(prior_at, seeded)
        return sums, _summed(rule, terms, slopes)

    def __call__(self, data: FitData, x: Array) -> Point:
        sums, prior = self.sums(data, x)

        y = data.setting.record.y
        assert y is not None
        eps = float(jnp.finfo(x.dtype).eps)
        # The fall in cost that is too small to matter: a negligible part, plus round-off.
        if self.rule.likelihood:
            floor = sums.weight * (1e-9 / y.size + 4 * eps)
        else:
            floor = sums.weight * (1e-18 * jnp.nanvar(y) + (8 * eps) ** 2 * jnp.nanmean(y * y))

        cost = sums.cost
        gradient = sums.scores.sum(axis=1)
        curvature = sums.curvature
        if prior is not None:
            cost = cost + prior.cost
            gradient = gradient + prior.scores[:, 0]
            curvature = curvature + prior.curvature
        # Without any measurement the cost is flat, and every start would pass for a minimum.
        cost = jnp.where(sums.weight > 0, cost, jnp.inf)
        return Point(cost, gradient, curvature, floor, Totals(sums.weight, sums.cost))

    def on(self, data: FitData) -> FunctionCriterion:
        """What the optimiser minimises for this data."""
        zero: Any = np.zeros((), float_dtype())
        return _ScoringCriterion(self, data, blank_info=Totals(zero, zero))


class _ScoringCriterion(FunctionCriterion):
    # It shares no program with other fits, and a call for each iteration is a fifth slower.
    SUITS_HOST_LOOP = False


@jit_with_static(1)
def sandwich(scoring: Scoring, data: FitData, x: Array, free: Array) -> Array:
    """The information in a criterion whose terms overlap, by Newey and West's estimate.

    That is H S^-1 H, for the curvature H and the covariance S of the gradient. The mask `free` is
    false for parameters at their bounds.
    """
    sums, prior = scoring.sums(data, x)

    # Sums of the scores over a moving window give their products Bartlett's weights.
    window = 1 if scoring.rule.leads == "first" else 2 * data.setting.horizon
    running = jnp.cumsum(sums.scores, axis=1)
    index = jnp.arange(sums.scores.shape[1])
    before_window = jnp.where(index >= window, running[:, jnp.maximum(index - window, 0)], 0)
    pooled = running - before_window
    gradient_covariance = pooled @ pooled.T / window

    curvature = sums.curvature
    if prior is not None:
        gradient_covariance = gradient_covariance + prior.curvature
        curvature = curvature + prior.curvature

    # Invert at a unit diagonal, so that the rank doesn't depend on the parameters' units.
    diagonal = jnp.diag(gradient_covariance)
    scale = jnp.where(free & (diagonal > 0), jax.lax.rsqrt(diagonal), 0)
    scaled = scale[:, None] * gradient_covariance * scale
    inverse = scale[:, None] * jnp.linalg.pinv(scaled, hermitian=True) * scale
    return curvature @ inverse @ curvature
