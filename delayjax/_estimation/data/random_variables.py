"""The independent random variables of `delayjax.noise`.

Each function returns a `Noise` with one source. That has the exact central moments up to the
fourth, which fits need, and a sampler, which noise studies need.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..._jax.arrays import as_floats
from ..._jax.transforms import known_value
from .noise import IndependentVariables, Noise, from_source

Size = int | tuple[int, ...] | None


def _arrays(size: Size, **parameters: ArrayLike) -> list[Array]:
    """The parameters, broadcast to `size` or else to each other."""
    arrays = [as_floats(value, name) for name, value in parameters.items()]
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays)) if size is None else size
        return [jnp.broadcast_to(array, shape) for array in arrays]
    except ValueError as error:
        shapes = {name: array.shape for name, array in zip(parameters, arrays, strict=True)}
        raise ValueError(f"The shapes {shapes} don't fit together, with size={size}.") from error


def _refuse_where(broken: Array, rule: str, values: Array) -> None:
    """Raise if the rule is known to be broken, and quote the first of `values` at fault."""
    known_broken = known_value(broken)
    known_values = known_value(values)
    if known_broken is not None and known_values is not None and known_broken.any():
        first = known_values[known_broken].ravel()[0]
        raise ValueError(f"{rule}, got {first:g}.")


def _draw_normal(key: Array, shape: tuple[int, ...], sd: Array) -> Array:
    return sd * jax.random.normal(key, shape, sd.dtype)


def normal(mean: ArrayLike = 0.0, sd: ArrayLike = 1.0, size: Size = None) -> Noise:
    """Independent normal variables, one for each entry of the arguments or of the shape `size`."""
    mean, sd = _arrays(size, mean=mean, sd=sd)
    _refuse_where(sd < 0, "sd must not be negative", sd)

    source = IndependentVariables(
        variance=sd**2,
        third=jnp.zeros_like(sd),
        fourth=3 * sd**4,
        parameters=(sd,),
        draw=_draw_normal,
    )
    return from_source(mean, source)


def _draw_gamma(key: Array, shape: tuple[int, ...], k: Array, scale: Array) -> Array:
    return scale * (jax.random.gamma(key, k, shape, k.dtype) - k)


def gamma(shape: ArrayLike, mean: ArrayLike, size: Size = None) -> Noise:
    """Independent gamma variables of this shape parameter; their variance is mean^2 / shape."""
    k, mean = _arrays(size, shape=shape, mean=mean)
    _refuse_where(~(k > 0), "A gamma variable's shape must be positive", k)
    _refuse_where(mean < 0, "A gamma variable's mean must not be negative", mean)

    scale = mean / k
    source = IndependentVariables(
        variance=k * scale**2,
        third=2 * k * scale**3,
        fourth=3 * k * (k + 2) * scale**4,
        parameters=(k, scale),
        draw=_draw_gamma,
    )
    return from_source(mean, source)


def _draw_beta(key: Array, shape: tuple[int, ...], a: Array, b: Array) -> Array:
    return jax.random.beta(key, a, b, shape, a.dtype) - a / (a + b)


def beta(a: ArrayLike, b: ArrayLike, size: Size = None) -> Noise:
    """Independent beta variables on [0, 1], whose mean is a / (a + b)."""
    a, b = _arrays(size, a=a, b=b)
    are_positive = (a > 0) & (b > 0)
    _refuse_where(~are_positive, "A beta variable's a and b must be positive", jnp.minimum(a, b))

    # Each central moment follows from the two before it.
    total = a + b
    mean = a / total
    asymmetry = 1 - 2 * mean
    variance = mean * (1 - mean) / (total + 1)
    third = 2 * asymmetry * variance / (total + 2)
    fourth = 3 * (asymmetry * third + mean * (1 - mean) * variance) / (total + 3)

    source = IndependentVariables(variance, third, fourth, parameters=(a, b), draw=_draw_beta)
    return from_source(mean, source)


def _draw_uniform(key: Array, shape: tuple[int, ...], width: Array) -> Array:
    return width * jax.random.uniform(key, shape, width.dtype, minval=-0.5, maxval=0.5)


def uniform(low: ArrayLike = 0.0, high: ArrayLike = 1.0, size: Size = None) -> Noise:
    """Independent uniform variables."""
    low, high = _arrays(size, low=low, high=high)
    width = high - low
    _refuse_where(width < 0, "high - low must not be negative", width)

    source = IndependentVariables(
        variance=width**2 / 12,
        third=jnp.zeros_like(width),
        fourth=width**4 / 80,
        parameters=(width,),
        draw=_draw_uniform,
    )
    return from_source((low + high) / 2, source)


@dataclass(frozen=True)
class _DrawCustom:
    """The user's sampler, centred. It compares by value, so that compiled code is reused."""

    sample: Callable[[Array, tuple[int, ...]], ArrayLike]

    def __call__(self, key: Array, shape: tuple[int, ...], mean: Array) -> Array:
        values = jnp.asarray(self.sample(key, shape), mean.dtype)
        if values.shape != shape:
            raise ValueError(f"sample(key, {shape}) returned the shape {values.shape}.")
        return values - mean


def custom(
    mean: ArrayLike,
    variance: ArrayLike,
    third: ArrayLike,
    fourth: ArrayLike,
    sample: Callable[[Array, tuple[int, ...]], ArrayLike] | None = None,
    size: Size = None,
) -> Noise:
    """Independent variables of your own.

    Args:
        mean: Their mean.
        variance: Their second central moment.
        third: Their third central moment, not divided by anything.
        fourth: Their fourth, likewise.
        sample: `sample(key, shape)` draws them in JAX. Fits need none; noise studies do.
        size: Their shape, if the moments don't give it.

    Raises:
        ValueError: If no distribution has these moments.

    Example:
        >>> laplace = dj.noise.custom(0, 2, 0, 24, sample=jax.random.laplace, size=20)
    """
    mean, variance, third, fourth = _arrays(
        size, mean=mean, variance=variance, third=third, fourth=fourth
    )
    _refuse_where(variance < 0, "variance must not be negative", variance)
    # Pearson's inequality, with slack for round-off: a variable of two values meets it exactly.
    too_small = fourth * variance * (1 + 1e-5) < variance**3 + third**2
    rule = "No distribution has a fourth central moment below variance^2 + third^2 / variance"
    _refuse_where(too_small, rule, fourth)

    draw = None if sample is None else _DrawCustom(sample)
    source = IndependentVariables(variance, third, fourth, parameters=(mean,), draw=draw)
    return from_source(mean, source)
