"""The independent random variables of `delayjax.noise`.

Each function returns a `Noise` with one `Source`: the exact central moments up to the fourth,
which fits need, and a sampler, which noise studies need.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..._jax.arrays import as_floats
from ..._jax.transforms import known_value
from .noise import Noise, Source, from_source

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


def _require(rule: str, broken: Array, values: Array) -> None:
    known = known_value(broken)
    shown = known_value(values)
    if known is not None and shown is not None and known.any():
        raise ValueError(f"{rule}, got {shown[known].ravel()[0]:g}.")


def _draw_normal(key: Array, shape: tuple[int, ...], sd: Array) -> Array:
    return sd * jax.random.normal(key, shape, sd.dtype)


def normal(mean: ArrayLike = 0.0, sd: ArrayLike = 1.0, size: Size = None) -> Noise:
    """Independent normal variables, one for each entry of the arguments or of the shape `size`."""
    mean, sd = _arrays(size, mean=mean, sd=sd)
    _require("sd must not be negative", sd < 0, sd)
    return from_source(mean, Source(sd**2, jnp.zeros_like(sd), 3 * sd**4, (sd,), _draw_normal))


def _draw_gamma(key: Array, shape: tuple[int, ...], k: Array, scale: Array) -> Array:
    return scale * (jax.random.gamma(key, k, shape, k.dtype) - k)


def gamma(shape: ArrayLike, mean: ArrayLike, size: Size = None) -> Noise:
    """Independent gamma variables of this shape parameter; their variance is mean^2 / shape."""
    k, mean = _arrays(size, shape=shape, mean=mean)
    _require("A gamma variable's shape must be positive", ~(k > 0), k)
    _require("A gamma variable's mean must not be negative", mean < 0, mean)
    scale = mean / k
    moments = k * scale**2, 2 * k * scale**3, 3 * k * (k + 2) * scale**4
    return from_source(mean, Source(*moments, (k, scale), _draw_gamma))


def _draw_beta(key: Array, shape: tuple[int, ...], a: Array, b: Array) -> Array:
    return jax.random.beta(key, a, b, shape, a.dtype) - a / (a + b)


def beta(a: ArrayLike, b: ArrayLike, size: Size = None) -> Noise:
    """Independent beta variables on [0, 1], whose mean is a / (a + b)."""
    a, b = _arrays(size, a=a, b=b)
    _require("A beta variable's a and b must be positive", ~((a > 0) & (b > 0)), jnp.minimum(a, b))
    total = a + b
    mean = a / (a + b)
    variance = mean * (1 - mean) / (total + 1)
    tilt = 1 - 2 * mean
    third = 2 * tilt * variance / (total + 2)
    fourth = 3 * (tilt * third + mean * (1 - mean) * variance) / (total + 3)
    return from_source(mean, Source(variance, third, fourth, (a, b), _draw_beta))


def _draw_uniform(key: Array, shape: tuple[int, ...], width: Array) -> Array:
    return width * jax.random.uniform(key, shape, width.dtype, -0.5, 0.5)


def uniform(low: ArrayLike = 0.0, high: ArrayLike = 1.0, size: Size = None) -> Noise:
    """Independent uniform variables."""
    low, high = _arrays(size, low=low, high=high)
    width = high - low
    _require("high - low must not be negative", width < 0, width)
    moments = width**2 / 12, jnp.zeros_like(width), width**4 / 80
    return from_source((low + high) / 2, Source(*moments, (width,), _draw_uniform))


@dataclass(frozen=True)
class _DrawCustom:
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
    """
    mean, variance, third, fourth = _arrays(
        size, mean=mean, variance=variance, third=third, fourth=fourth
    )
    _require("variance must not be negative", variance < 0, variance)
    rule = "No distribution has a fourth central moment below variance^2 + third^2 / variance"
    _require(rule, fourth * variance * (1 + 1e-5) < variance**3 + third**2, fourth)
    draw = None if sample is None else _DrawCustom(sample)
    return from_source(mean, Source(variance, third, fourth, (mean,), draw))
