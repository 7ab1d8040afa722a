"""Simulating, predicting and smoothing with a linear model.

An output is the response to the inputs (`_response`) plus noise (`_noise`), and only the noise is
filtered. The `Forecaster` that joins the two also gives `_criteria` its errors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax.arrays import as_key, whole_number
from .._jax.kernels import fused
from .._jax.programs import jit_with_static
from .._jax.transforms import is_untransformed, known_value
from ._algebra import apply, product
from ._kalman import OutputMap, forecast, look_further, own_output_map, run_filter, run_smoother
from ._models import Linear, StateSpace, check_pair
from ._noise import NoiseModel, has_disturbance, noise_model
from ._record import Record
from ._response import mean_states, response, run_states

UNDEFINED = (
    "Check for a disturbance that is unstable, an unstable plant on a long record, a covariance "
    "that is indefinite, no noise at all, or a noise delay beyond max_noise_delay."
)


class Forecaster(NamedTuple):
    """A model run along a record: all that its predictions, at any lead, are made from."""

    response: Float[Array, "samples outputs"]
    unexplained: Float[Array, "samples outputs"]
    """The measurements less the response; zero where they are missing."""
    noise: NoiseModel
    means: Float[Array, "samples n"]
    """The noise model's state at each sample, given the samples before it."""
    roots: Float[Array, "samples n n"]
    """Square roots of the covariances of those states."""
    output_map: OutputMap


class Gaussian(NamedTuple):
    """A mean and a covariance for each sample."""

    mean: Float[Array, "samples n"]
    covariance: Float[Array, "samples n n"]


def is_measured(record: Record) -> Array:
    """Which outputs were measured."""
    assert record.y is not None
    return ~jnp.isnan(record.y)


def _separate_noise(model: Linear, record: Record, slots: int) -> tuple[Array, Array, NoiseModel]:
    """The response to the inputs, the measurements less that, and the noise model of the rest."""
    assert record.y is not None
    clean = response(model, record)
    unexplained = jnp.where(is_measured(record), jnp.nan_to_num(record.y) - clean, 0)
    size = lax.stop_gradient(jnp.max(jnp.abs(unexplained), axis=0))
    noise = noise_model(model, record.dt, jnp.asarray(record._gaps()), slots, size)
    return clean, unexplained, noise


def build_forecaster(model: Linear, record: Record, slots: int) -> Forecaster:
    """Run the model and its filter along the record."""
    clean, unexplained, noise = _separate_noise(model, record, slots)
    if has_disturbance(model):
        filtered = run_filter(noise, unexplained, is_measured(record))
        means = filtered.means
        roots = filtered.roots
    else:  # white noise has no state to filter, so one row of zeros serves all samples
        means = jnp.zeros((1, 1), unexplained.dtype)
        roots = jnp.zeros((1, 1, 1), unexplained.dtype)
    return Forecaster(clean, unexplained, noise, means, roots, own_output_map(noise))


def further(back: Array | int, forecaster: Forecaster) -> Forecaster:
    """The forecaster that looks one sample further ahead than `back + 1`."""
    return forecaster._replace(
        output_map=look_further(forecaster.noise, forecaster.output_map, back)
    )


def require_numbers(values: Array, what: str) -> Array:
    """`values`, unless they are known to hold NaN or infinity."""
    known = known_value(values)
    if known is not None and not np.isfinite(known).all():
        raise ValueError(f"The model's {what} is not finite. {UNDEFINED}")
    return values


def _first_rows(results: PyTree[Array], record: Record) -> PyTree[Array]:
    """Those of a padded record that belong to `record`. Slicing on the host compiles nothing."""
    count = len(record.u)
    return jax.tree.map(lambda rows: jax.device_put(np.asarray(rows)[:count]), results)


def _draw_noise(model: Linear, record: Record, slots: int, key: Array) -> Array:
    unknown_size = jnp.full(model.shape[0], jnp.nan, record.u.dtype)
    noise = noise_model(model, record.dt, jnp.asarray(record._gaps()), slots, unknown_size)

    start_key, sample_key = jax.random.split(key)
    start = apply(noise.root, jax.random.normal(start_key, noise.root.shape[:1]))
    draws = jax.random.normal(sample_key, (len(record.u), noise.direct.shape[1]))
    states = run_states(noise.transition, start, apply(noise.shock, draws))
    return apply(noise.observe, states) + apply(noise.direct, draws)


@jit_with_static(1)
def _simulate(slots: int, model: Linear, record: Record, key: Array | None) -> Array:
    clean = fused(lambda: response(model, record))
    return clean if key is None else clean + _draw_noise(model, record, slots, key)


def simulate(
    model: Linear, record: Record, key: ArrayLike | None = None
) -> Float[Array, "samples outputs"]:
    """The response to the record's inputs; with the model's noise if given a key or a seed.

    The result has a row for each sample and a column for each output. The record needs no `y`.

    Raises:
        ValueError: If the model doesn't suit the record, or its response is not finite.
    """
    slots = check_pair(model, record, measured=False)
    key = None if key is None else as_key(key)
    if key is None and is_untransformed():
        outputs = _first_rows(_simulate(slots, model, record._padded(), key), record)
    else:
        outputs = _simulate(slots, model, record, key)
    return require_numbers(outputs, "response")


@jit_with_static(2)
def _predict(slots: int, back: int, model: Linear, record: Record) -> tuple[Gaussian, Array]:
    """The predictions; and their means without the NaNs that mark unknown ones, to be checked."""
    one_step = fused(lambda: build_forecaster(model, record, slots))
    forecaster = lax.fori_loop(0, back, further, one_step)
    noise_means, roots = forecast(forecaster.means, forecaster.roots, forecaster.output_map, back)
    mean = forecaster.response + noise_means
    covariance = product(roots, roots.mT)

    variances = jnp.diagonal(covariance, axis1=1, axis2=2)
    is_diffuse = variances > forecaster.noise.diffuse_sd**2
    is_too_early = jnp.arange(len(mean)) < back
    unknown = is_diffuse | is_too_early[:, None]
    covariance = jnp.where(unknown[:, None] | unknown[:, :, None], jnp.nan, covariance)
    return Gaussian(jnp.where(unknown, jnp.nan, mean), covariance), mean


def predict(model: Linear, record: Record, horizon: int = 1) -> Gaussian:
    """Each output given the inputs, and the measurements up to `horizon` samples before it.

    The first `horizon - 1` are NaN, and so are any that an integrating disturbance leaves open.

    Raises:
        ValueError: If the model doesn't suit the record, or a prediction is not finite.
    """
    back = whole_number("horizon", horizon) - 1
    slots = check_pair(model, record)
    if is_untransformed():
        prediction, all_means = _first_rows(_predict(slots, back, model, record._padded()), record)
    else:
        prediction, all_means = _predict(slots, back, model, record)
    require_numbers(all_means, "prediction")
    return prediction


def one_step_predictions(model: Linear, record: Record) -> Float[Array, "samples outputs"]:
    """The means of `predict`. Without a disturbance they are the response, and need no filter."""
    return predict(model, record).mean if has_disturbance(model) else simulate(model, record)


@jax.jit
def _smooth(model: StateSpace, record: Record) -> Gaussian:
    def work() -> Gaussian:
        _, unexplained, noise = _separate_noise(model, record, slots=0)
        present = is_measured(record)
        filtered = run_filter(noise, unexplained, present)
        means, covariances = run_smoother(noise, filtered, present)
        return Gaussian(mean_states(model, record) + means, covariances)

    return fused(work)


def smooth(model: StateSpace, record: Record) -> Gaussian:
    """Each state of a `StateSpace`, given the whole record.

    Raises:
        TypeError: For a `Model`, whose states `realise` defines.
        ValueError: If the model doesn't suit the record, or the result is not finite.
    """
    if not isinstance(model, StateSpace):
        raise TypeError("smooth needs a StateSpace. Make one with realise(model, dt).")
    check_pair(model, record)
    smoothed = _smooth(model, record)
    require_numbers(smoothed.mean, "state")
    return smoothed
