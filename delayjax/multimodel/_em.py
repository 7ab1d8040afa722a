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
from ._arx import Orders, gaussian_weights, squared_distances

_MAX_HALVINGS = 10
"""How often a step in the widths is halved before the iteration keeps the old ones."""

_LARGEST_LOG_STEP = 0.5
"""The most by which one iteration changes the logarithm of a width."""

_BLOCK = 128
"""The samples in a block of `_by_blocks`."""


class Widths(NamedTuple):
    """The bounds and the starting values of the local models' widths."""

    lower: Float[np.ndarray, " models"]
    start: Float[np.ndarray, " models"]
    upper: Float[np.ndarray, " models"]


class BlendProblem(NamedTuple):
    """The data and the settings of a fit, as arrays."""

    u: Float[Array, "samples inputs"]
    y: Float[Array, " samples"]
    points: Float[Array, "samples points"]
    """Equally likely scheduling values at each sample; just one if the schedule is known."""
    centres: Float[Array, " models"]
    """The operating points."""
    widths: Widths
    delays: Int[Array, " delays"]
    log_prior: Float[np.ndarray, " delays"]
    """Of each candidate delay."""
    tolerance: Float[np.ndarray, ""]
    """The gain in log-likelihood, for each sample, at which to stop."""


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
    """The coefficients in the basis of `_Regression`, minus those of the common fit."""
    variance: Array
    log_widths: Array
    weights: Float[Array, "models samples"]
    history: Array
    iteration: Array
    gain: Array
    """The rise of the log-likelihood in the last iteration."""


class _WidthSearch(NamedTuple):
    """The halvings so far, and the widths and weights to go on with."""

    halvings: Array
    log_widths: Array
    weights: Array


def _by_blocks(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function` on a block of columns at a time, so that its work stays in the cache."""
    n_columns = arrays[0].shape[1]

    def split(array: Array) -> Float[Array, "blocks rows block"]:
        padded = jnp.pad(array, ((0, 0), (0, -n_columns % _BLOCK)), mode="edge")
        return padded.reshape(len(array), -1, _BLOCK).swapaxes(0, 1)

    blocks = [split(array) for array in arrays]
    by_block = fused(lambda: lax.map(lambda block: function(*block), blocks))
    by_row = by_block.swapaxes(0, 1)
    return by_row.reshape(len(by_row), -1)[:, :n_columns]


class _Regression:
    """One delay's samples, in an orthonormal basis and about their common least-squares fit."""

    def __init__(self, problem: BlendProblem, regressors: Array, first: int) -> None:
        regressors = regressors[first:]
        y = problem.y[first:]
        self.problem = problem
        self.points = problem.points[first:]
        self.eps = float(jnp.finfo(y.dtype).eps)

        # The columns are scaled first, so that the rank doesn't depend on units.
        norms = jnp.linalg.norm(regressors, axis=0)
        norms = jnp.where(norms > 0, norms, 1)
        left, singular_values, right = jnp.linalg.svd(regressors / norms, full_matrices=False)
        self.kept = singular_values > 100 * self.eps * singular_values[0]
        self.basis = left * self.kept
        reciprocals = jnp.where(self.kept, 1 / singular_values, 0)
        self.to_coefficients = right * reciprocals[:, None] / norms

        self.common_fit = self.basis.T @ y
        self.common_residuals = y - self.basis @ self.common_fit
        self.n_samples = y.size
        # Data without noise would otherwise drive the variance to zero.
        self.least_variance = (100 * self.eps) ** 2 * jnp.mean(y * y)

    def residuals(self, theta: Array) -> Float[Array, "models samples"]:
        return self.common_residuals - theta @ self.basis.T

    def refit(self, theta: Array, responsibilities: Array) -> tuple[Array, Array]:
        """The coefficients by weighted least squares, and the variance of the noise."""

        def gram_matrix(sample_weights: Array) -> Array:
            return self.basis.T @ (sample_weights[:, None] * self.basis)

        grams = jax.vmap(gram_matrix)(responsibilities)
        right_sides = (responsibilities * self.residuals(theta)) @ self.basis
        # The ridge acts on the step, so a model without data stays where it was.
        ridge = self.eps**0.6 * jnp.eye(theta.shape[1], dtype=theta.dtype)
        theta += jnp.linalg.solve(grams + ridge, right_sides[..., None])[..., 0]

        variance = jnp.sum(responsibilities * self.residuals(theta) ** 2) / self.n_samples
        return theta, jnp.maximum(variance, self.least_variance)

    def densities(self, theta: Array, variance: Array) -> tuple[Array, Array]:
        """Each model's density relative to the best one's, and the summed logs of the best ones."""
        squares = self.residuals(theta) ** 2 / variance
        log_densities = -(squares + jnp.log(2 * jnp.pi * variance)) / 2
        best = log_densities.max(axis=0)
        return jnp.exp(log_densities - best), best.sum()

    def weights(self, log_widths: Array) -> Float[Array, "models samples"]:
        """Each model's prior weight, averaged over each sample's scheduling values."""

        def of_block(points: Array) -> Array:
            squares = squared_distances(points.T, self.problem.centres, jnp.exp(log_widths))
            return gaussian_weights(squares).mean(axis=1)

        # The floor keeps an outlier, which only a far model explains, from having no likelihood.
        floor = float(jnp.finfo(self.common_residuals.dtype).tiny) ** 0.5
        return _by_blocks(of_block, self.points.T) + floor

    def _scores(self, log_widths: Array, points: Array, density_ratios: Array) -> Array:
        """Each sample's gradient of the log-likelihood with respect to the logs of the widths."""
        squares = squared_distances(points.T, self.problem.centres, jnp.exp(log_widths))
        prior = gaussian_weights(squares)
        joint = prior * density_ratios[:, None]
        return jnp.mean((joint - prior * joint.sum(axis=0)) * squares, axis=1)

    def _scoring_step(self, log_widths: Array, density_ratios: Array) -> Array:
        """Newton's step within the bounds, with the scores' outer product as the curvature."""
        scores = _by_blocks(partial(self._scores, log_widths), self.points.T, density_ratios)
        gradient = -scores.sum(axis=1)
        curvature = scores @ scores.T

        bounds = self.problem.widths
        least = jnp.maximum(jnp.log(bounds.lower) - log_widths, -_LARGEST_LOG_STEP)
        most = jnp.minimum(jnp.log(bounds.upper) - log_widths, _LARGEST_LOG_STEP)
        return minimise_in_box(gradient, curvature, least, most)

    def better_widths(self, state: _Iterate, densities: Array) -> tuple[Array, Array]:
        """A scoring step on the likelihood itself, halved until it gains; and the new weights."""
        mixture = jnp.sum(state.weights * densities, axis=0)
        step = self._scoring_step(state.log_widths, densities / mixture)

        def attempt(search: _WidthSearch) -> _WidthSearch:
            log_widths = state.log_widths + 0.5**search.halvings * step
            weights = self.weights(log_widths)
            new_mixture = jnp.sum(weights * densities, axis=0)
            accepted = jnp.sum(jnp.log(new_mixture / mixture)) >= 0
            return _WidthSearch(
                halvings=jnp.where(accepted, _MAX_HALVINGS, search.halvings + 1),
                log_widths=jnp.where(accepted, log_widths, search.log_widths),
                weights=jnp.where(accepted, weights, search.weights),
            )

        start = _WidthSearch(jnp.int32(0), state.log_widths, state.weights)
        found = lax.while_loop(lambda search: search.halvings < _MAX_HALVINGS, attempt, start)
        return found.log_widths, found.weights

    def responsibilities(self, state: _Iterate) -> Float[Array, "models samples"]:
        """The posterior probability that each model produced each sample."""
        densities, _ = self.densities(state.theta, state.variance)
        joint = state.weights * densities
        return joint / joint.sum(axis=0)

    def log_likelihood(self, theta: Array, variance: Array, weights: Array) -> Array:
        densities, offset = self.densities(theta, variance)
        return offset + jnp.sum(jnp.log(jnp.sum(weights * densities, axis=0)))

    def start(self, max_iterations: int) -> _Iterate:
        """The first iterate, in which the schedule alone assigns the samples to the models."""
        log_widths = jnp.log(self.problem.widths.start)
        weights = self.weights(log_widths)
        zeros = jnp.zeros((log_widths.size, self.common_fit.size), weights.dtype)
        theta, variance = self.refit(zeros, weights)
        return _Iterate(
            theta=theta,
            variance=variance,
            log_widths=log_widths,
            weights=weights,
            history=jnp.full(max_iterations + 1, self.log_likelihood(theta, variance, weights)),
            iteration=jnp.int32(0),
            gain=jnp.array(jnp.inf, weights.dtype),
        )

    def iterate(self, state: _Iterate) -> _Iterate:
        """One iteration: the coefficients and the variance, and then the widths."""
        theta, variance = self.refit(state.theta, self.responsibilities(state))
        densities, _ = self.densities(theta, variance)
        log_widths, weights = self.better_widths(state, densities)

        log_likelihood = self.log_likelihood(theta, variance, weights)
        iteration = state.iteration + 1
        from_now_on = jnp.arange(state.history.size) >= iteration
        return _Iterate(
            theta=theta,
            variance=variance,
            log_widths=log_widths,
            weights=weights,
            history=jnp.where(from_now_on, log_likelihood, state.history),
            iteration=iteration,
            gain=log_likelihood - state.history[-1],
        )


def _fit_delay(
    orders: Orders, first: int, max_iterations: int, problem: BlendProblem, delay: Array
) -> DelayFit:
    regressors = orders.regressors(problem.u, problem.y, delay)
    regression = _Regression(problem, regressors, first)
    least_gain = problem.tolerance * regression.n_samples

    def is_unfinished(state: _Iterate) -> Array:
        return (state.iteration < max_iterations) & (state.gain > least_gain)

    state = lax.while_loop(is_unfinished, regression.iterate, regression.start(max_iterations))
    return DelayFit(
        coefficients=(regression.common_fit + state.theta) @ regression.to_coefficients,
        widths=jnp.clip(jnp.exp(state.log_widths), problem.widths.lower, problem.widths.upper),
        noise_sd=jnp.sqrt(state.variance),
        counts=regression.responsibilities(state).sum(axis=1),
        history=state.history,
        iterations=state.iteration,
        converged=state.gain <= least_gain,
        collinear=~regression.kept.all(),
    )


@jit_with_static(3)
def fit_candidates(
    orders: Orders, first: int, max_iterations: int, problem: BlendProblem
) -> DelayFit:
    """The fit for each delay, all scored on the samples from `first` on."""
    return lax.map(partial(_fit_delay, orders, first, max_iterations, problem), problem.delays)
