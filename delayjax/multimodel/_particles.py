"""A fixed-lag particle smoother, for the readings of a `NonlinearSchedule`.

Resampling leaves all particles with a few common ancestors, so the distant past of their paths is
poorly represented. Each value is therefore estimated once `lag` later readings have been seen, and
not revised. The smoother draws from the transition, and needs no density of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax.arrays import select


class ParticleModel(NamedTuple):
    """A hidden Markov model, as functions of the states of all particles at once."""

    initial_states: Float[Array, "particles n"]
    advance: Callable[[Array, Array, Array], Array]
    """`advance(states, k, key)` draws the states that follow those at sample k."""
    log_likelihood: Callable[[Array, Array], Array]
    """`log_likelihood(states, k)` is that of the readings at sample k."""
    value: Callable[[Array], Array]
    """The scheduling value of each state."""


class _Particles(NamedTuple):
    states: Array
    log_weights: Float[Array, " particles"]
    trail: Float[Array, "lag+1 particles"]
    """The latest scheduling values along each path, in a ring buffer."""


def _equally_likely_points(values: Array, weights: Array, count: int) -> Array:
    """`count` quantiles of weighted values, moved to have the right mean and variance."""
    sorted_values, sorted_weights = lax.sort_key_val(values, weights)
    cumulative = jnp.cumsum(sorted_weights) - sorted_weights / 2
    levels = (jnp.arange(count) + 0.5) / count
    quantiles = jnp.interp(levels, cumulative, sorted_values)

    mean = weights @ values
    sd = jnp.sqrt(weights @ (values - mean) ** 2)
    spread = quantiles.std()
    # Quantiles that all but coincide are not stretched.
    stretch = jnp.where(spread > 1e-3 * sd, sd / spread, 1)
    return mean + (quantiles - quantiles.mean()) * stretch


def _resampled(particles: _Particles, key: Array) -> _Particles:
    """Systematic resampling: a particle gets a copy for each point of an even grid in its share."""
    size = particles.log_weights.size
    cumulative = jnp.cumsum(jnp.exp(particles.log_weights))
    copies_so_far = jnp.ceil(size * cumulative - jax.random.uniform(key)).astype(jnp.int32)

    # A slot's parent is the number of particles whose copies end at or before it.
    endings = jnp.zeros(size, jnp.int32).at[copies_so_far].add(1, mode="drop")
    parents = jnp.minimum(jnp.cumsum(endings), size - 1)
    return _Particles(
        states=particles.states[parents],
        log_weights=jnp.full_like(particles.log_weights, -jnp.log(size)),
        trail=particles.trail[:, parents],
    )


def _reweighted(
    model: ParticleModel, particles: _Particles, log_likelihoods: Array, trail_row: Array
) -> _Particles:
    """The particles after a reading, with their present values entered in the trail."""
    log_weights = jax.nn.log_softmax(particles.log_weights + log_likelihoods)
    # A particle without weight may have no finite value, which would spoil the weighted sums.
    values = jnp.where(jnp.isfinite(log_weights), model.value(particles.states), 0)
    return particles._replace(
        log_weights=log_weights, trail=particles.trail.at[trail_row].set(values)
    )


def fixed_lag(
    model: ParticleModel, key: Array, *, samples: int, lag: int, points: int
) -> tuple[Float[Array, "samples points"], Float[Array, " samples"]]:
    """Equally likely points for each sample's value, and the effective sample size at each."""
    size = len(model.initial_states)
    dtype = model.initial_states.dtype
    trail_length = lag + 1

    def step(particles: _Particles, k: Array) -> tuple[_Particles, tuple[Array, Array]]:
        # The last `lag` steps have no reading. They only empty the trail.
        has_reading = k < samples
        sample = jnp.minimum(k, samples - 1)
        advance_key, resample_key = jax.random.split(jax.random.fold_in(key, k))

        log_likelihoods = model.log_likelihood(particles.states, sample)
        log_likelihoods = jnp.nan_to_num(log_likelihoods, nan=-jnp.inf, neginf=-jnp.inf)
        log_likelihoods = jnp.where(has_reading, log_likelihoods, 0)
        particles = _reweighted(model, particles, log_likelihoods, k % trail_length)

        weights = jnp.exp(particles.log_weights)
        oldest_values = particles.trail[(k + 1) % trail_length]
        smoothed = _equally_likely_points(oldest_values, weights, points)

        # Resample once the effective sample size is below half of all.
        inverse_effective_size = weights @ weights
        is_degenerate = inverse_effective_size > 2 / size
        particles = lax.cond(
            is_degenerate, _resampled, lambda unchanged, _: unchanged, particles, resample_key
        )

        advanced = model.advance(particles.states, sample, advance_key)
        particles = particles._replace(states=select(has_reading, advanced, particles.states))
        return particles, (smoothed, 1 / inverse_effective_size)

    start = _Particles(
        states=model.initial_states,
        log_weights=jnp.zeros(size, dtype),
        trail=jnp.zeros((trail_length, size), dtype),
    )
    _, (smoothed, effective_sizes) = lax.scan(step, start, jnp.arange(samples + lag))
    return smoothed[lag:], effective_sizes[:samples]
