"""The square-root Kalman filter, with its multi-step predictions and its smoother.

They run on a `NoiseModel`, of mean zero: `_prediction` has already subtracted the response to the
inputs. The filter carries each covariance as a root R with R R' equal to it, so that round-off
can't make it indefinite.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.rows import take
from ._algebra import apply, product, side_by_side, solve_lower, triangular
from ._noise import NoiseModel


class Filtered(NamedTuple):
    """For each sample, what the earlier ones say of its state, and what it adds."""

    means: Float[Array, "samples n"]
    roots: Float[Array, "samples n n"]
    innovation_roots: Float[Array, "samples outputs outputs"]
    gains: Float[Array, "samples n outputs"]
    """The Kalman gain, from the whitened innovation to the next state."""
    whitened: Float[Array, "samples outputs"]
    """The innovations, in units of their roots."""


def _without_missing(rows: Array, present: Array) -> Array:
    """The rows of an error's root, with a missing output's replaced by noise of its own."""
    own = jnp.eye(present.shape[-1], dtype=rows.dtype) * ~present[..., None]
    return side_by_side(jnp.where(present[..., None], rows, 0), own)


def run_filter(
    noise: NoiseModel, values: Array, present: Bool[Array, "samples outputs"]
) -> Filtered:
    """Filter `values`. One triangularisation for each sample updates and predicts at once."""
    p = values.shape[1]

    def step(state: tuple[Array, Array], sample: tuple[Array, ...]) -> tuple[tuple, Filtered]:
        mean, root = state
        index, value, is_seen = sample
        transition = take(noise.transition, index)
        shock = take(noise.shock, index)

        # A root of the joint covariance of the p outputs and the next state.
        output_rows = side_by_side(product(noise.observe, root), noise.direct)
        state_rows = side_by_side(product(transition, root), shock)
        output_rows = _without_missing(output_rows, is_seen)
        state_rows = jnp.pad(state_rows, ((0, 0), (0, p)))

        # Once it is triangular, its blocks condition the next state on the outputs.
        joint = triangular(jnp.concatenate([output_rows, state_rows]))
        innovation_root = joint[:p, :p]
        gain = joint[p:, :p]
        next_root = joint[p:, p:]

        innovation = jnp.where(is_seen, value - apply(noise.observe, mean), 0)
        whitened = solve_lower(innovation_root, innovation)
        next_mean = apply(transition, mean) + apply(gain, whitened)
        return (next_mean, next_root), Filtered(mean, root, innovation_root, gain, whitened)

    start = jnp.zeros_like(noise.root[0]), noise.root
    samples = jnp.arange(len(values), dtype=jnp.int32), values, present
    _, filtered = lax.scan(step, start, samples)
    return filtered


class OutputMap(NamedTuple):
    """Each output as a function of the state some samples earlier, and of noise since then."""

    reader: Float[Array, "gaps outputs n"]
    noise_root: Float[Array, "gaps outputs outputs"]


def own_output_map(noise: NoiseModel) -> OutputMap:
    """The map from a sample's own state to its outputs."""
    own = OutputMap(noise.observe, triangular(noise.direct))
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (len(noise.transition), *a.shape)), own)


def _earlier(values: Array, back: Array | int) -> Array:
    """For each row, the one `back` rows before it; or the first, if there is none."""
    return take(values, jnp.maximum(jnp.arange(len(values)) - back, 0))


def look_further(noise: NoiseModel, output_map: OutputMap, back: Array | int) -> OutputMap:
    """Given the map from the state `back` samples earlier, that from one sample before that."""
    transition = _earlier(noise.transition, back + 1)
    shock = _earlier(noise.shock, back + 1)
    root = triangular(side_by_side(output_map.noise_root, product(output_map.reader, shock)))
    return OutputMap(product(output_map.reader, transition), root)


def forecast(
    means: Array, roots: Array, output_map: OutputMap, back: Array | int
) -> tuple[Array, Array]:
    """The predictions `back + 1` samples ahead, and roots of their errors' covariances."""
    predictions = apply(output_map.reader, _earlier(means, back))
    from_state = product(output_map.reader, _earlier(roots, back))
    return predictions, side_by_side(from_state, output_map.noise_root)


def whiten(errors: Array, rows: Array, present: Array) -> tuple[Array, Array]:
    """Each output's error given those before it, in standard deviations, and those deviations."""
    root = triangular(_without_missing(rows, present))
    diagonal = jnp.sum(root * jnp.eye(root.shape[-1], dtype=root.dtype), axis=-1)
    return solve_lower(root, jnp.where(present, errors, 0)), diagonal


def run_smoother(noise: NoiseModel, filtered: Filtered, present: Array) -> tuple[Array, Array]:
    """Each state's mean and covariance given all samples.

    This is the modified Bryson-Frazier smoother, which inverts no covariance of the state.
    """

    def step(state: tuple[Array, Array], sample: tuple) -> tuple[tuple, tuple]:
        adjoint, information = state
        index, now, is_seen = sample
        whitened_observe = solve_lower(now.innovation_roots, jnp.where(is_seen, noise.observe.T, 0))
        closed_loop = take(noise.transition, index) - product(now.gains, whitened_observe.T)

        # What this sample says of its state, plus what the later ones do.
        adjoint = apply(whitened_observe, now.whitened) + apply(closed_loop.T, adjoint)
        later_information = product(closed_loop.T, product(information, closed_loop))
        information = product(whitened_observe, whitened_observe.T) + later_information

        prior = product(now.roots, now.roots.T)
        mean = now.means + apply(prior, adjoint)
        covariance = prior - product(prior, product(information, prior))
        return (adjoint, information), (mean, covariance)

    start = jnp.zeros_like(noise.root[0]), jnp.zeros_like(noise.root)
    samples = jnp.arange(len(present), dtype=jnp.int32), filtered, present
    _, (means, covariances) = lax.scan(step, start, samples, reverse=True)
    return means, covariances
