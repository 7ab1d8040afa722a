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
    squares = jnp.sum(deviations**2, axis=1)
    target = (squares - squares.mean()) / len(squares) ** 0.5
    return _Empirical(squares.mean(), target, jnp.zeros_like(squares[0]), deviations)


def _load(noise: Noise, factors: Array) -> Array:
    """L times a vector that has an entry for each independent variable."""
    parts = jnp.split(factors, np.cumsum([s.variance.size for s in noise._sources])[:-1])
    draws = [
        jnp.sqrt(source.variance) * part.reshape(source.variance.shape)
        for source, part in zip(noise._sources, parts, strict=True)
    ]
    return noise._mix(draws).ravel()


def _project(noise: Noise, r: Array) -> Array:
    """L'r. `_load` is linear, so its pull-back is its transpose."""
    factors = jnp.zeros(sum(source.variance.size for source in noise._sources), r.dtype)
    return jax.vjp(lambda factors: _load(noise, factors), factors)[1](r)[0]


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


def _column_norms(noise: Noise) -> tuple[Array, Array]:
    """The squared length of each column of L, and the trace of the squared covariance.

    Variables that reach one value each need one pass for all. The others take one each.
    """
    sources = noise._sources
    separate = np.concatenate(
        [np.full(source.variance.size, noise._is_separate(k)) for k, source in enumerate(sources)]
    )
    norms = jnp.zeros(separate.size, noise.mean.dtype)
    diagonal = jnp.zeros(noise.mean.size, norms.dtype)
    first = 0
    for k, source in enumerate(sources):
        own = jnp.zeros_like(norms).at[first : first + source.variance.size].set(1)
        first += source.variance.size
        if noise._is_separate(k):
            loaded = _load(noise, own)
            diagonal = diagonal + loaded**2
            norms = norms + own * _project(noise, loaded)

    def of_column(index: Array) -> tuple[Array, Array]:
        column = _load(noise, jax.nn.one_hot(index, separate.size, dtype=norms.dtype))
        overlaps = jnp.where(separate, 0, _project(noise, column))
        return column @ column, overlaps @ overlaps + 2 * column @ (diagonal * column)

    spreading = np.flatnonzero(~separate)
    at_once = max(_NUMBERS_AT_ONCE // max(separate.size, diagonal.size), 1)
    lengths, overlaps = lax.map(of_column, spreading, batch_size=at_once)
    return norms.at[spreading].set(lengths), diagonal @ diagonal + overlaps.sum()


@jax.jit
def of_noise(noise: Noise) -> Distribution:
    """The exact moments of a linear mix. Where its mean is NaN, a value is missing."""
    present = ~jnp.isnan(noise.mean)
    noise = jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf) & ~present.all(), 0, leaf), noise)
    noise = noise * present
    norms, trace_of_square = _column_norms(noise)
    variance, third, fourth = (
        jnp.concatenate([getattr(source, name).ravel() for source in noise._sources])
        for name in ("variance", "third", "fourth")
    )
    variance = jnp.where(variance > 0, variance, 1)
    target = third / variance / jnp.sqrt(variance) * norms
    total = (fourth / variance / variance - 3) @ norms**2 + 2 * trace_of_square
    return _Mixed(norms.sum(), target, jnp.maximum(total - target @ target, 0), noise)


def with_higher_moments(
    normal: Distribution | None, cross: Array | None, variance: Array | None
) -> Distribution:
    """A normal distribution with Cov(d, |d|^2) = `cross` and Var |d|^2 = `variance` instead.

    The columns of its L must be orthogonal.
    """
    assert isinstance(normal, _Mixed)
    variance = normal.rest if variance is None else variance
    cross = jnp.zeros_like(normal.noise.mean).ravel() if cross is None else cross
    norms = _project(normal.noise, _load(normal.noise, jnp.ones_like(normal.target)))
    target = jnp.where(norms > 0, normal.project(cross) / jnp.where(norms > 0, norms, 1), 0)
    slack = float(jnp.finfo(norms.dtype).eps) ** 0.4
    unexplained = jnp.linalg.norm(_load(normal.noise, target) - cross)
    if known := on_host((unexplained, jnp.linalg.norm(cross), target @ target, variance)):
        miss, size, least, stated = known
        if not miss <= slack * size + slack * normal.trace**1.5:
            raise ValueError(
                "square_covariance is not zero along a direction that has no variance."
            )
        if not least <= stated * (1 + slack):
            raise ValueError(
                f"No distribution has these moments: square_variance is {stated:g}, but with this "
                f"square_covariance it must be at least {least:g}."
            )
    rest = jnp.maximum(variance - target @ target, 0)
    return _Mixed(normal.trace, target, rest, normal.noise, stated=True)


def square_root(covariance: Float[Array, "values values"]) -> Float[Array, "values values"]:
    """A factor L with orthogonal columns, after checking that there is one."""
    values, vectors = jnp.linalg.eigh(covariance)
    eps = float(jnp.finfo(values.dtype).eps)
    if (known := on_host((covariance, values))) is not None:
        matrix, spectrum = known
        lowest = spectrum[0]
        highest = spectrum[-1]
        if not np.isfinite(matrix).all():
            raise ValueError("The covariance holds NaN or infinity.")
        if abs(matrix - matrix.T).max() > eps**0.5 * abs(matrix).max():
            raise ValueError("The covariance is not symmetric.")
        if lowest < -(eps**0.6) * abs(highest):
            raise ValueError(
                f"The covariance is indefinite: it has the eigenvalue {lowest:g}, so some "
                "combination of the measurements would have a negative variance."
            )
    return vectors * jnp.sqrt(jnp.where(values > 4 * eps * values[-1], values, 0))[None]
