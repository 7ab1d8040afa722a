"""Expectation maximisation, for each candidate delay with parameters of its own.

With parameters in common, the delay that leads after the first iteration shapes them and so stays
ahead. Apart, each candidate is judged at its best.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.kernels import fused
from .._jax.programs import jit_with_static
from .._optimize.quadratic import minimise_in_box
from ._arx import Orders, distances, shares

_MAX_HALVINGS = 10
"""How often a step in the widths is halved before the iteration keeps the old ones."""

_BLOCK = 128
"""The samples in a block of `_by_blocks`."""


class Widths(NamedTuple):
    """The bounds and the starting values of the local models' widths."""

    lower: Float[np.ndarray, " models"]
    start: Float[np.ndarray, " models"]
    upper: Float[np.ndarray, " models"]


class BlendProblem(NamedTuple):
    """The numbers of a fit."""

    u: Float[Array, "samples inputs"]
    y: Float[Array, " samples"]
    points: Float[Array, "samples points"]
    """Equally likely scheduling values at each sample; just one if the schedule is known."""
    centres: Float[Array, " models"]
    """The operating points."""
    widths: Widths
    delays: Int[Array, " delays"]
    log_prior: Float[np.ndarray, " delays"]
    tolerance: Float[np.ndarray, ""]


class DelayFit(NamedTuple):
    """The fit for one delay."""

    coefficients: Float[Array, "models regressors"]
    widths: Float[Array, " models"]
    noise_sd: Float[Array, ""]
    counts: Float[Array, " models"]
    """How many samples each local model accounts for."""
    history: Float[Array, " iterations+1"]
    """The log-likelihood at the start and after each iteration; the last value fills the rest."""
    iterations: Array
    converged: Array
    collinear: Array


class _Iterate(NamedTuple):
    """The state of EM for one delay."""

    theta: Float[Array, "models regressors"]
    """The coefficients in the basis of `_Regression`, less those of the common fit."""
    variance: Array
    log_widths: Array
    weights: Float[Array, "models samples"]
    history: Array
    iteration: Array
    gain: Array
    """The rise of the log-likelihood in the last iteration."""


class _LineSearch(NamedTuple):
    """The halvings so far, and the widths and weights to go on with."""

    halvings: Array
    log_widths: Array
    weights: Array


def _by_blocks(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function` on a block of columns at a time, so that its work stays in the cache."""
    count = arrays[0].shape[1]
    padded = (jnp.pad(array, ((0, 0), (0, -count % _BLOCK)), mode="edge") for array in arrays)
    blocks = [array.reshape(len(array), -1, _BLOCK).swapaxes(0, 1) for array in padded]
    results = fused(lambda: lax.map(lambda block: function(*block), blocks)).swapaxes(0, 1)
    return results.reshape(len(results), -1)[:, :count]


class _Regression:
    """One delay's samples, in an orthonormal basis and about their common least-squares fit."""

    def __init__(self, problem: BlendProblem, regressors: Array, first: int) -> None:
        regressors = regressors[first:]
        y = problem.y[first:]
        self.problem = problem
        self.points = problem.points[first:]
        self.eps = float(jnp.finfo(y.dtype).eps)
        sizes = jnp.linalg.norm(regressors, axis=0)
        sizes = jnp.where(sizes > 0, sizes, 1)
        left, values, right = jnp.linalg.svd(regressors / sizes, full_matrices=False)
        self.kept = values > 100 * self.eps * values[0]
        self.basis = left * self.kept
        self.to_coefficients = right * jnp.where(self.kept, 1 / values, 0)[:, None] / sizes
        self.common = self.basis.T @ y
        self.rest = y - self.basis @ self.common
        # Data without noise would otherwise drive the variance to zero.
        self.least_variance = (100 * self.eps) ** 2 * jnp.mean(y * y)

    def errors(self, theta: Array) -> Float[Array, "models samples"]:
        return self.rest - theta @ self.basis.T

    def refit(self, theta: Array, responsibilities: Array) -> tuple[Array, Array]:
        """Weighted least squares. A model without data stays where it was."""
        gram = jax.vmap(lambda r: self.basis.T @ (r[:, None] * self.basis))(responsibilities)
        pull = (responsibilities * self.errors(theta)) @ self.basis
        ridge = self.eps**0.6 * jnp.eye(theta.shape[1], dtype=theta.dtype)
        theta += jnp.linalg.solve(gram + ridge, pull[..., None])[..., 0]
        variance = jnp.sum(responsibilities * self.errors(theta) ** 2) / self.rest.size
        return theta, jnp.maximum(variance, self.least_variance)

    def densities(self, theta: Array, variance: Array) -> tuple[Array, Array]:
        """Each model's density as a share of the best one's, and the log of all the best ones."""
        logs = -(self.errors(theta) ** 2 / variance + jnp.log(2 * jnp.pi * variance)) / 2
        return jnp.exp(logs - logs.max(axis=0)), logs.max(axis=0).sum()

    def weights(self, log_widths: Array) -> Float[Array, "models samples"]:
        def of_block(points: Array) -> Array:
            return shares(distances(points.T, self.problem.centres, jnp.exp(log_widths))).mean(1)

        # The floor keeps an outlier, which only a far model explains, from having no likelihood.
        return _by_blocks(of_block, self.points.T) + float(jnp.finfo(self.rest.dtype).tiny) ** 0.5

    def _scores(self, log_widths: Array, points: Array, ratios: Array) -> Array:
        """Each sample's slopes of the log-likelihood by the logs of the widths."""
        squares = distances(points.T, self.problem.centres, jnp.exp(log_widths))
        joint = (prior := shares(squares)) * ratios[:, None]
        return jnp.mean((joint - prior * joint.sum(axis=0)) * squares, axis=1)

    def better_widths(self, state: _Iterate, densities: Array) -> tuple[Array, Array]:
        """A scoring step on the likelihood itself, halved until it gains; and the new weights."""
        mixed = jnp.sum(state.weights * densities, axis=0)
        scores = _by_blocks(
            partial(self._scores, state.log_widths), self.points.T, densities / mixed
        )
        lower = jnp.log(self.problem.widths.lower)
        upper = jnp.log(self.problem.widths.upper)
        step_bounds = (
            jnp.maximum(lower - state.log_widths, -0.5),
            jnp.minimum(upper - state.log_widths, 0.5),
        )
        step = minimise_in_box(-scores.sum(axis=1), scores @ scores.T, *step_bounds)

        def gains(weights: Array) -> Array:
            return jnp.sum(jnp.log(jnp.sum(weights * densities, axis=0) / mixed)) >= 0

        def attempt(search: _LineSearch) -> _LineSearch:
            log_widths = state.log_widths + 0.5**search.halvings * step
            weights = self.weights(log_widths)
            accepted = gains(weights)
            return _LineSearch(
                jnp.where(accepted, _MAX_HALVINGS, search.halvings + 1),
                jnp.where(accepted, log_widths, search.log_widths),
                jnp.where(accepted, weights, search.weights),
            )

        start = _LineSearch(jnp.int32(0), state.log_widths, state.weights)
        found = lax.while_loop(lambda search: search.halvings < _MAX_HALVINGS, attempt, start)
        return found.log_widths, found.weights

    def responsibilities(self, state: _Iterate) -> Array:
        joint = state.weights * self.densities(state.theta, state.variance)[0]
        return joint / joint.sum(axis=0)

    def log_likelihood(self, state: _Iterate) -> Array:
        densities, offset = self.densities(state.theta, state.variance)
        return offset + jnp.sum(jnp.log(jnp.sum(state.weights * densities, axis=0)))

    def iterate(self, state: _Iterate) -> _Iterate:
        theta, variance = self.refit(state.theta, self.responsibilities(state))
        log_widths, weights = self.better_widths(state, self.densities(theta, variance)[0])
        state = state._replace(
            theta=theta, variance=variance, log_widths=log_widths, weights=weights
        )
        level = self.log_likelihood(state)
        count = state.iteration + 1
        history = jnp.where(jnp.arange(state.history.size) >= count, level, state.history)
        return state._replace(history=history, iteration=count, gain=level - state.history[-1])


def _fit_delay(
    orders: Orders, first: int, iterations: int, problem: BlendProblem, delay: Array
) -> DelayFit:
    regression = _Regression(problem, orders.regressors(problem.u, problem.y, delay), first)
    log_widths = jnp.log(problem.widths.start)
    weights = regression.weights(log_widths)
    least_gain = problem.tolerance * regression.rest.size
    nothing = jnp.zeros((log_widths.size, regression.common.size), weights.dtype)
    theta, variance = regression.refit(nothing, weights)
    endless = jnp.array(jnp.inf, weights.dtype)
    state = _Iterate(theta, variance, log_widths, weights, nothing, jnp.int32(0), gain=endless)
    state = state._replace(history=jnp.full(iterations + 1, regression.log_likelihood(state)))
    state = lax.while_loop(
        lambda s: (s.iteration < iterations) & (s.gain > least_gain), regression.iterate, state
    )
    return DelayFit(
        coefficients=(regression.common + state.theta) @ regression.to_coefficients,
        widths=jnp.clip(jnp.exp(state.log_widths), problem.widths.lower, problem.widths.upper),
        noise_sd=jnp.sqrt(state.variance),
        counts=regression.responsibilities(state).sum(axis=1),
        history=state.history,
        iterations=state.iteration,
        converged=state.gain <= least_gain,
        collinear=~regression.kept.all(),
    )


@jit_with_static(3)
def fit_candidates(orders: Orders, first: int, iterations: int, problem: BlendProblem) -> DelayFit:
    """The fit for each delay, all scored on the samples from `first` on."""
    return lax.map(partial(_fit_delay, orders, first, iterations, problem), problem.delays)
