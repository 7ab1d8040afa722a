"""What a fit needs to know of the measurements' distribution.

Let d be the measurements' deviation from their mean, r the outputs' distance from that mean, and
Cov(d) = L L'. The squared error J = |r - d|^2 then has

    E J = |r|^2 + trace    and    Var J = |2 L'r - target|^2 + rest,

where L target = Cov(d, |d|^2). Both are sums of squares, nothing cancels when the mean is large,
and L is only ever applied, so it may be singular and need not be stored.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._jax.arrays import on_host
from .noise import Noise

_NUMBERS_AT_ONCE = 2**18
"""The most entries of columns of L that are held in memory together."""


class Sampler(eqx.Module):
    """A way to draw the deviations of flat measurements. A missing value never deviates."""

    @abc.abstractmethod
    def deviation(self, key: Array) -> Float[Array, " values"]:
        """A draw of d."""


class Distribution(Sampler):
    """A sampler with known moments. The module's docstring defines the fields."""

    trace: Float[Array, ""]
    target: Float[Array, " factors"]
    rest: Float[Array, ""]

    @abc.abstractmethod
    def project(self, r: Float[Array, " values"]) -> Float[Array, " factors"]:
        """L'r."""

    def spread_residuals(self, r: Float[Array, " values"]) -> Float[Array, " factors"]:
        """The numbers whose squares, with `rest`, add up to the variance of J."""
        return 2 * self.project(r) - self.target

    def error_moments(self, r: Float[Array, " values"]) -> Float[Array, "2"]:
        """E J and Var J."""
        spread = self.spread_residuals(r)
        return jnp.stack([r @ r + self.trace, spread @ spread + self.rest])


class _Empirical(Distribution):
    """Replicates, each as likely as any other."""

    deviations: Float[Array, "replicates values"]

    def project(self, r: Array) -> Array:
        return self.deviations @ r / len(self.deviations) ** 0.5

    def deviation(self, key: Array) -> Array:
        return jax.random.choice(key, self.deviations)


@jax.jit
def of_replicates(deviations: Float[Array, "replicates values"]) -> Distribution:
    """The distribution that gives each row the same probability."""
    deviations = jnp.nan_to_num(deviations)
    squared_norms = jnp.sum(deviations**2, axis=1)
    trace = squared_norms.mean()
    # L has a column for each replicate, so `target` accounts for all the variance of |d|^2.
    target = (squared_norms - trace) / len(squared_norms) ** 0.5
    return _Empirical(trace=trace, target=target, rest=jnp.zeros_like(trace), deviations=deviations)


def _apply_factor(noise: Noise, factors: Array) -> Array:
    """L times a vector that has an entry for each independent variable."""
    ends = np.cumsum([source.variance.size for source in noise._sources])
    parts = jnp.split(factors, ends[:-1])
    draws = [
        jnp.sqrt(source.variance) * part.reshape(source.variance.shape)
        for source, part in zip(noise._sources, parts, strict=True)
    ]
    return noise._mix(draws).ravel()


def _project(noise: Noise, r: Array) -> Array:
    """L'r. `_apply_factor` is linear, so its pull-back is its transpose."""
    zeros = jnp.zeros(noise._n_variables, r.dtype)
    _, pull_back = jax.vjp(lambda factors: _apply_factor(noise, factors), zeros)
    (projected,) = pull_back(r)
    return projected


class _Mixed(Distribution):
    """A linear mix of independent variables, each of which gives L a column."""

    noise: Noise
    stated: bool = eqx.field(static=True, default=False)
    """Whether higher moments were stated, so that `noise` has the right covariance only."""

    def project(self, r: Array) -> Array:
        return _project(self.noise, r)

    def deviation(self, key: Array) -> Array:
        if self.stated:
            raise ValueError(
                "Stated third and fourth moments don't say how to draw realisations. Describe the "
                "measurements with Data.from_noise."
            )
        return self.noise._deviation(key).ravel()


def _separate_columns(noise: Noise) -> tuple[Array, Array]:
    """The share of the variables that each reach one value of their own, in one pass a source.

    Returns the squared lengths of their columns of L, with zeros for the other columns, and the
    variances that they give the values. They add nothing else to the covariance.
    """
    squared_lengths = jnp.zeros(noise._n_variables, noise.mean.dtype)
    variances = jnp.zeros(noise.mean.size, noise.mean.dtype)
    start = 0
    for index, source in enumerate(noise._sources):
        stop = start + source.variance.size
        if noise._is_separate(index):
            indicator = jnp.zeros_like(squared_lengths).at[start:stop].set(1)
            column_sum = _apply_factor(noise, indicator)
            variances = variances + column_sum**2
            squared_lengths = squared_lengths + indicator * _project(noise, column_sum)
        start = stop
    return squared_lengths, variances


def _column_norms(noise: Noise) -> tuple[Array, Array]:
    """The squared length of each column of L, and the trace of the squared covariance.

    That trace is the sum of the squared inner products of all pairs of columns.
    """
    squared_lengths, variances = _separate_columns(noise)
    is_separate = np.repeat(
        [noise._is_separate(index) for index in range(len(noise._sources))],
        [source.variance.size for source in noise._sources],
    )

    def of_column(index: Array) -> tuple[Array, Array]:
        """Its squared length, and its share of the trace."""
        unit = jax.nn.one_hot(index, is_separate.size, dtype=variances.dtype)
        column = _apply_factor(noise, unit)
        products = jnp.where(is_separate, 0, _project(noise, column))
        with_separate_columns = 2 * column @ (variances * column)
        return column @ column, products @ products + with_separate_columns

    # Each of the other columns takes a pass of its own.
    others = np.flatnonzero(~is_separate)
    at_once = max(_NUMBERS_AT_ONCE // max(is_separate.size, variances.size), 1)
    other_lengths, shares = lax.map(of_column, others, batch_size=at_once)
    return squared_lengths.at[others].set(other_lengths), variances @ variances + shares.sum()


def _without_missing(noise: Noise) -> Noise:
    """The noise with zeros for the values whose mean is NaN."""
    present = ~jnp.isnan(noise.mean)
    # A missing mean may have made the moments NaN too. With none missing, a NaN is a fault, and
    # stays to be reported.
    has_missing = ~present.all()
    cleared = jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf) & has_missing, 0, leaf), noise)
    return cleared * present


@jax.jit
def of_noise(noise: Noise) -> Distribution:
    """The exact moments of a linear mix. Where its mean is NaN, a value is missing."""
    noise = _without_missing(noise)
    squared_lengths, trace_of_square = _column_norms(noise)

    variance = jnp.concatenate([source.variance.ravel() for source in noise._sources])
    third = jnp.concatenate([source.third.ravel() for source in noise._sources])
    fourth = jnp.concatenate([source.fourth.ravel() for source in noise._sources])
    variance = jnp.where(variance > 0, variance, 1)  # a constant's column is zero anyway
    skewness = third / variance / jnp.sqrt(variance)
    excess_kurtosis = fourth / variance / variance - 3

    target = skewness * squared_lengths
    square_variance = excess_kurtosis @ squared_lengths**2 + 2 * trace_of_square  # Var |d|^2
    rest = jnp.maximum(square_variance - target @ target, 0)
    return _Mixed(trace=squared_lengths.sum(), target=target, rest=rest, noise=noise)


def _check_stated_moments(normal: _Mixed, target: Array, cross: Array, variance: Array) -> None:
    """Raise if the numbers are known, and no distribution has them."""
    mismatch = jnp.linalg.norm(_apply_factor(normal.noise, target) - cross)
    known = on_host((mismatch, jnp.linalg.norm(cross), target @ target, variance))
    if known is None:
        return
    mismatch, size, least_variance, variance = known

    slack = float(jnp.finfo(normal.target.dtype).eps) ** 0.4
    if not mismatch <= slack * size + slack * normal.trace**1.5:
        raise ValueError("square_covariance is not zero along a direction that has no variance.")
    if not least_variance <= variance * (1 + slack):
        raise ValueError(
            f"No distribution has these moments: square_variance is {variance:g}, but with this "
            f"square_covariance it must be at least {least_variance:g}."
        )


def with_higher_moments(
    normal: Distribution | None, cross: Array | None, variance: Array | None
) -> Distribution:
    """A normal distribution with Cov(d, |d|^2) = `cross` and Var |d|^2 = `variance` instead.

    The columns of its L must be orthogonal.
    """
    assert isinstance(normal, _Mixed)
    noise = normal.noise
    if variance is None:
        variance = normal.rest
    if cross is None:
        cross = jnp.zeros_like(noise.mean).ravel()

    # L'L is diagonal, so a division solves L target = cross by least squares.
    squared_lengths = _project(noise, _apply_factor(noise, jnp.ones_like(normal.target)))
    divisors = jnp.where(squared_lengths > 0, squared_lengths, 1)
    target = jnp.where(squared_lengths > 0, normal.project(cross) / divisors, 0)
    _check_stated_moments(normal, target, cross, variance)

    rest = jnp.maximum(variance - target @ target, 0)
    return _Mixed(trace=normal.trace, target=target, rest=rest, noise=noise, stated=True)


def _check_covariance(matrix: Array, eigenvalues: Array, eps: float) -> None:
    if not np.isfinite(matrix).all():
        raise ValueError("The covariance holds NaN or infinity.")
    if abs(matrix - matrix.T).max() > eps**0.5 * abs(matrix).max():
        raise ValueError("The covariance is not symmetric.")

    lowest = eigenvalues[0]
    highest = eigenvalues[-1]
    if lowest < -(eps**0.6) * abs(highest):
        raise ValueError(
            f"The covariance is indefinite: it has the eigenvalue {lowest:g}, so some "
            "combination of the measurements would have a negative variance."
        )


def square_root(covariance: Float[Array, "values values"]) -> Float[Array, "values values"]:
    """A factor L with orthogonal columns, after checking that there is one."""
    eigenvalues, eigenvectors = jnp.linalg.eigh(covariance)
    eps = float(jnp.finfo(eigenvalues.dtype).eps)
    known = on_host((covariance, eigenvalues))
    if known is not None:
        _check_covariance(*known, eps)

    round_off = 4 * eps * eigenvalues[-1]
    variances = jnp.where(eigenvalues > round_off, eigenvalues, 0)
    return eigenvectors * jnp.sqrt(variances)[None]
