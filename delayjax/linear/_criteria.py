"""The prediction-error criteria, and their values.

A user's `PredictionCriterion` is read into a `Rule`, which is static under `jit`, and a
`Setting`, which is traced. A prediction's lead is how many samples ahead it looks; `back` is always
the lead less one.
"""

import copy
import math
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._jax.arrays import as_floats, float_dtype, whole_number
from .._jax.kernels import fused
from .._jax.programs import jit_with_static
from .._jax.trees import split_arrays
from .._model.free import Free, read_free
from ._algebra import apply
from ._kalman import forecast, whiten
from ._models import Linear, check_pair
from ._prediction import Forecaster, build_forecaster, further, is_measured, require_numbers
from ._record import Record

_LOG_ROOT_2_PI = math.log(2 * math.pi) / 2

Carry = TypeVar("Carry")
Sums = TypeVar("Sums")


class PredictionCriterion(eqx.Module):
    """Which prediction errors count, and how.

    Args:
        horizon: How many samples ahead the predictions look.
        multi_step: Count the predictions of all leads up to the horizon, and not its own alone.
    """

    horizon: int = eqx.field(static=True, default=1)
    multi_step: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        whole_number("horizon", self.horizon)


class LeastSquares(PredictionCriterion):
    """The sum of the squared prediction errors. The arguments are `horizon` and `multi_step`."""


class Likelihood(PredictionCriterion):
    """The negative log-likelihood of the prediction errors, with its constants."""


def _copied_means(mean: Mapping[str, npt.ArrayLike]) -> Mapping[str, npt.ArrayLike]:
    # The order of the keys is that of the covariance, and JAX would sort those of a plain dict.
    return OrderedDict((name, copy.deepcopy(value)) for name, value in mean.items())


class Posterior(PredictionCriterion):
    """`Likelihood` plus the negative log-density of a normal prior.

    Args:
        mean: The prior's mean, keyed like `free`.
        covariance: The matrix for those numbers in order, or just their variances.
    """

    # Copied, so that the prior stays as it is if the caller reuses the arrays.
    mean: Mapping[str, npt.ArrayLike] = eqx.field(kw_only=True, converter=_copied_means)
    covariance: npt.ArrayLike = eqx.field(kw_only=True, converter=copy.deepcopy)


@dataclass(frozen=True)
class Rule:
    """The part of a criterion that shapes its code."""

    likelihood: bool
    leads: Literal["first", "last", "all"]
    """Which leads up to the horizon count."""
    slots: int
    """The model's `noise_slots`."""
    prior: Free | None
    """The parameters that have a prior."""


class WhitenedPrior(NamedTuple):
    """A normal prior on q parameters."""

    mean: Float[Array, " q"]
    whitener: Float[np.ndarray, "q q"]
    """The inverse of the covariance's Cholesky factor."""


class Setting(NamedTuple):
    """The numbers of a criterion and its record, which may be traced."""

    record: Record
    horizon: Array | int
    skip: Array | int
    prior: WhitenedPrior | None


class CostTerms(NamedTuple):
    """The cost is the weighted sum of errors^2, or for a likelihood of errors^2 / 2 + logs."""

    errors: Float[Array, "samples outputs"]
    logs: Float[Array, "samples outputs"]
    weights: Float[Array, "samples outputs"]


def _read_prior(model: Linear, criterion: Posterior) -> tuple[Free, WhitenedPrior]:
    # Read as lower bounds, the means are checked and laid out just as `free` is.
    named = {name: (value, None) for name, value in criterion.mean.items()}
    free, _, mean, _ = read_free(model, named)

    covariance = np.atleast_1d(np.asarray(as_floats(criterion.covariance, "covariance")))
    if covariance.ndim == 1:
        covariance = np.diag(covariance)
    if covariance.shape != (mean.size, mean.size):
        raise ValueError(f"The prior has {mean.size} means, but covariance is {covariance.shape}.")
    if not np.allclose(covariance, covariance.T) or not np.linalg.eigvalsh(covariance).min() > 0:
        raise ValueError("The prior's covariance must be symmetric and positive definite.")

    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    return free, WhitenedPrior(mean, whitener.astype(float_dtype()))


def _leads(criterion: PredictionCriterion) -> Literal["first", "last", "all"]:
    if criterion.horizon == 1:
        return "first"
    if not criterion.multi_step:
        return "last"
    # The joint density of the next outputs is the product of their one-step densities.
    return "all" if isinstance(criterion, LeastSquares) else "first"


def read_criterion(
    model: Linear, record: Record, criterion: PredictionCriterion, skip: int
) -> tuple[Rule, Setting]:
    """Check the arguments that `cost` and `fit` share."""
    slots = check_pair(model, record)
    if not isinstance(criterion, LeastSquares | Likelihood | Posterior):
        raise TypeError(f"criterion must be one such as linear.Likelihood(), got {criterion!r}.")
    samples = len(record.u)
    horizon = int(criterion.horizon)
    if not isinstance(skip, int | np.integer) or not 0 <= skip < samples:
        raise ValueError(f"skip must be a whole number below the {samples} samples, got {skip!r}.")
    if horizon > samples:
        raise ValueError(f"The horizon is {horizon}, but the record has only {samples} samples.")

    with_prior = None
    prior = None
    if isinstance(criterion, Posterior):
        with_prior, prior = _read_prior(model, criterion)

    is_likelihood = not isinstance(criterion, LeastSquares)
    rule = Rule(likelihood=is_likelihood, leads=_leads(criterion), slots=slots, prior=with_prior)
    return rule, Setting(record, horizon, int(skip), prior)


def lead_terms(
    rule: Rule, setting: Setting, back: Array | int, forecaster: Forecaster
) -> CostTerms:
    """The terms of the predictions `back + 1` samples ahead.

    Those that are missing, skipped, too early or from a diffuse start have a weight of 0.
    """
    present = is_measured(setting.record)
    means, roots = forecast(forecaster.means, forecaster.roots, forecaster.output_map, back)
    errors = forecaster.unexplained - means
    index = jnp.arange(len(present))[:, None]
    weights = present & (index >= jnp.maximum(back, setting.skip))
    diffuse_sd = forecaster.noise.diffuse_sd

    if not rule.likelihood:
        variances = jnp.sum(roots * roots, axis=-1)
        weights &= variances <= diffuse_sd**2
        return CostTerms(errors, jnp.zeros_like(errors), weights.astype(errors.dtype))

    errors, deviations = whiten(errors, roots, present)
    weights &= ~(deviations > diffuse_sd)
    if rule.leads == "first":
        # A one-step density occurs once in each window of `horizon` samples that holds it.
        weights *= jnp.minimum(index + 1, setting.horizon)
    return CostTerms(errors, jnp.log(deviations) + _LOG_ROOT_2_PI, weights.astype(errors.dtype))


def prior_terms(rule: Rule, setting: Setting, arrays: list[ArrayLike]) -> CostTerms:
    """The prior at the model's `arrays`, as the terms of one more sample."""
    assert rule.prior is not None and setting.prior is not None
    mean, whitener = setting.prior
    errors = apply(jnp.asarray(whitener), rule.prior.extract(arrays) - mean)[None]
    logs = _LOG_ROOT_2_PI - jnp.log(jnp.diag(whitener))[None]
    return CostTerms(errors, logs, jnp.ones_like(errors))


def total(rule: Rule, terms: CostTerms) -> Array:
    """The cost of some terms."""
    each = terms.errors**2 / 2 + terms.logs if rule.likelihood else terms.errors**2
    return jnp.sum(terms.weights * each)


def over_leads(
    rule: Rule,
    horizon: Array | int,
    state: Carry,
    advance: Callable[[Array, Carry], Carry],
    measure: Callable[[Array | int, Carry], Sums],
) -> Sums:
    """The sum of `measure(back, state)` over the rule's leads; `advance` leads to the next."""
    if rule.leads == "first":
        return measure(0, state)
    if rule.leads == "last":
        last = lax.fori_loop(0, horizon - 1, advance, state)
        return measure(horizon - 1, last)

    def add(back: Array, carried: tuple[Carry, Sums]) -> tuple[Carry, Sums]:
        state, sums = carried
        return advance(back, state), jax.tree.map(jnp.add, sums, measure(back, state))

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(measure, 0, state))
    _, sums = lax.fori_loop(0, horizon, add, (state, nothing))
    return sums


@jit_with_static(2)
def _cost(rule: Rule, leads: int, model: Linear, setting: Setting) -> Array:
    def measure(back: Array | int, forecaster: Forecaster) -> Array:
        return total(rule, lead_terms(rule, setting, back, forecaster))

    forecaster = fused(lambda: build_forecaster(model, setting.record, rule.slots))
    value = over_leads(rule, leads, forecaster, further, measure)
    if rule.prior is not None:
        _, arrays = split_arrays(model)
        value += total(rule, prior_terms(rule, setting, arrays))
    return value


def cost(
    model: Linear,
    record: Record,
    criterion: PredictionCriterion = Likelihood(),  # noqa: B008
    *,
    skip: int = 0,
) -> Float[Array, ""]:
    """A criterion's value, leaving out the first `skip` errors. It can be differentiated.

    Raises:
        ValueError: If the model doesn't suit the record, or its value is not finite.
    """
    rule, setting = read_criterion(model, record, criterion, skip)
    # A static count of leads, as JAX can't reverse-differentiate a loop of traced length.
    leads = 1 if rule.leads == "first" else int(setting.horizon)
    return require_numbers(_cost(rule, leads, model, setting), "cost")
