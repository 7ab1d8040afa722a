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


def _summary(values: Array, weights: Array, count: int) -> Array:
    """`count` equally likely points: quantiles, moved to have the right mean and variance."""
    ordered, shares = lax.sort_key_val(values, weights)
    points = jnp.interp((jnp.arange(count) + 0.5) / count, jnp.cumsum(shares) - shares / 2, ordered)
    mean = weights @ values
    spread = points.std()
    sd = jnp.sqrt(weights @ (values - mean) ** 2)
    return mean + (points - points.mean()) * jnp.where(spread > 1e-3 * sd, sd / spread, 1)


def _resampled(particles: _Particles, key: Array) -> _Particles:
    size = particles.log_weights.size
    marks = jnp.ceil(size * jnp.cumsum(jnp.exp(particles.log_weights)) - jax.random.uniform(key))
    # Systematic resampling: a particle has a copy for each mark that its share covers.
    parents = jnp.cumsum(jnp.zeros(size, jnp.int32).at[marks.astype(jnp.int32)].add(1, mode="drop"))
    parents = jnp.minimum(parents, size - 1)
    even = jnp.full_like(particles.log_weights, -jnp.log(size))
    return _Particles(particles.states[parents], even, particles.trail[:, parents])


def fixed_lag(
    model: ParticleModel, key: Array, *, samples: int, lag: int, points: int
) -> tuple[Float[Array, "samples points"], Float[Array, " samples"]]:
    """Equally likely points for each sample's value, and the effective sample size at each."""
    first = model.initial_states
    size = len(model.initial_states)

    def step(particles: _Particles, k: Array) -> tuple[_Particles, tuple[Array, Array]]:
        inside = k < samples
        moving, drawing = jax.random.split(jax.random.fold_in(key, k))
        index = jnp.minimum(k, samples - 1)
        scores = jnp.nan_to_num(
            model.log_likelihood(particles.states, index), nan=-jnp.inf, neginf=-jnp.inf
        )
        log_weights = jax.nn.log_softmax(particles.log_weights + jnp.where(inside, scores, 0))
        values = jnp.where(jnp.isfinite(log_weights), model.value(particles.states), 0)
        particles = _Particles(
            particles.states, log_weights, particles.trail.at[k % (lag + 1)].set(values)
        )
        weights = jnp.exp(log_weights)
        settled = _summary(particles.trail[(k + 1) % (lag + 1)], weights, points)
        # The reciprocal of the effective sample size. Resample once that is below half of all.
        unevenness = weights @ weights
        particles = lax.cond(
            unevenness > 2 / size, _resampled, lambda same, _: same, particles, drawing
        )
        states = select(inside, model.advance(particles.states, index, moving), particles.states)
        return particles._replace(states=states), (settled, 1 / unevenness)

    start = _Particles(first, jnp.zeros(size, first.dtype), jnp.zeros((lag + 1, size), first.dtype))
    settled, effective = lax.scan(step, start, jnp.arange(samples + lag))[1]
    return settled[lag:], effective[:samples]
