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


def _split(model: Linear, record: Record, slots: int) -> tuple[Array, Array, NoiseModel]:
    """The response to the inputs, the measurements less that, and the noise model of the rest."""
    assert record.y is not None
    clean = response(model, record)
    rest = jnp.where(is_measured(record), jnp.nan_to_num(record.y) - clean, 0)
    size = lax.stop_gradient(jnp.max(jnp.abs(rest), axis=0))
    return clean, rest, noise_model(model, record.dt, jnp.asarray(record._gaps()), slots, size)


def build_forecaster(model: Linear, record: Record, slots: int) -> Forecaster:
    """Run the model and its filter along the record."""
    clean, rest, noise = _split(model, record, slots)
    if has_disturbance(model):
        filtered = run_filter(noise, rest, is_measured(record))
        means = filtered.means
        roots = filtered.roots
    else:
        means = jnp.zeros((1, 1), rest.dtype)
        roots = jnp.zeros((1, 1, 1), rest.dtype)
    return Forecaster(clean, rest, noise, means, roots, own_output_map(noise))


def further(back: Array | int, forecaster: Forecaster) -> Forecaster:
    """The forecaster that looks one sample further ahead than `back + 1`."""
    return forecaster._replace(
        output_map=look_further(forecaster.noise, forecaster.output_map, back)
    )


def require_numbers(values: Array, what: str) -> Array:
    """`values`, unless they are known to hold NaN or infinity."""
    if (known := known_value(values)) is not None and not np.isfinite(known).all():
        raise ValueError(f"The model's {what} is not finite. {UNDEFINED}")
    return values


def _first_rows(results: PyTree[Array], record: Record) -> PyTree[Array]:
    """Those of a padded record that belong to `record`. Slicing on the host compiles nothing."""
    return jax.tree.map(lambda rows: jax.device_put(np.asarray(rows)[: len(record.u)]), results)


def _noise(model: Linear, record: Record, slots: int, key: Array) -> Array:
    unknown = jnp.full(model.shape[0], jnp.nan, record.u.dtype)
    noise = noise_model(model, record.dt, jnp.asarray(record._gaps()), slots, unknown)
    first, later = jax.random.split(key)
    start = apply(noise.root, jax.random.normal(first, noise.root.shape[:1]))
    draws = jax.random.normal(later, (len(record.u), noise.direct.shape[1]))
    states = run_states(noise.transition, start, apply(noise.shock, draws))
    return apply(noise.observe, states) + apply(noise.direct, draws)


@jit_with_static(1)
def _simulate(slots: int, model: Linear, record: Record, key: Array | None) -> Array:
    clean = fused(lambda: response(model, record))
    return clean if key is None else clean + _noise(model, record, slots, key)


def simulate(
    model: Linear, record: Record, key: ArrayLike | None = None
) -> Float[Array, "samples outputs"]:
    """The response to the record's inputs; with the model's noise if given a key or a seed."""
    slots = check_pair(model, record, False)
    key = None if key is None else as_key(key)
    if key is None and is_untransformed():
        found = _first_rows(_simulate(slots, model, record._padded(), key), record)
        return require_numbers(found, "response")
    return require_numbers(_simulate(slots, model, record, key), "response")


@jit_with_static(2)
def _predict(slots: int, back: int, model: Linear, record: Record) -> tuple[Gaussian, Array]:
    forecaster = lax.fori_loop(
        0, back, further, fused(lambda: build_forecaster(model, record, slots))
    )
    means, rows = forecast(forecaster.means, forecaster.roots, forecaster.output_map, back)
    mean = forecaster.response + means
    covariance = product(rows, rows.mT)
    diffuse = jnp.diagonal(covariance, axis1=1, axis2=2) > forecaster.noise.diffuse_sd**2
    unknown = diffuse | (jnp.arange(len(mean)) < back)[:, None]
    covariance = jnp.where(unknown[:, None] | unknown[:, :, None], jnp.nan, covariance)
    return Gaussian(jnp.where(unknown, jnp.nan, mean), covariance), mean


def predict(model: Linear, record: Record, horizon: int = 1) -> Gaussian:
    """Each output given the inputs, and the measurements up to `horizon` samples before it.

    The first `horizon - 1` are NaN, and so are any that an integrating disturbance leaves open.
    """
    back = whole_number("horizon", horizon) - 1
    slots = check_pair(model, record)
    if is_untransformed():
        prediction, everywhere = _first_rows(_predict(slots, back, model, record._padded()), record)
    else:
        prediction, everywhere = _predict(slots, back, model, record)
    require_numbers(everywhere, "prediction")
    return prediction


@jax.jit
def _smooth(model: StateSpace, record: Record) -> Gaussian:
    def work() -> Gaussian:
        _, rest, noise = _split(model, record, 0)
        present = is_measured(record)
        means, covariances = run_smoother(noise, run_filter(noise, rest, present), present)
        return Gaussian(mean_states(model, record) + means, covariances)

    return fused(work)


def smooth(model: StateSpace, record: Record) -> Gaussian:
    """Each state of a `StateSpace`, given the whole record."""
    if not isinstance(model, StateSpace):
        raise TypeError("smooth needs a StateSpace. Make one with realise(model, dt).")
    check_pair(model, record)
    smoothed = _smooth(model, record)
    require_numbers(smoothed.mean, "state")
    return smoothed
