"""Locating the time at which a function of the dense output passes zero."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import select
from ..._jax.rows import take
from ..problem.flat import round_off

_NEWTON_STEPS = 3
"""The order up to which the derivatives of a root are right."""


def first_marked_row(marks: Bool[Array, "rows k"]) -> tuple[Int[Array, ""], Bool[Array, " k"]]:
    """The first row that has a mark, or else the last row; and its marks."""
    index = jnp.arange(len(marks), dtype=jnp.int32)
    row = jnp.min(jnp.where(jnp.any(marks, axis=1), index, len(marks) - 1))
    return row, take(marks, row)


def bisect(
    function: Callable[[Array], Array],
    low: Array,
    high: Array,
    wanted: Array,
    scale: Array | None = None,
) -> Array:
    """A time in [low, high] at which `function` turns positive; sought only if `wanted`.

    It is found to round-off, or to that of `scale` if that is larger.
    """
    sizes = (low, high) if scale is None else (low, high, scale)
    precision = round_off(*sizes) / 4

    def is_wide(ends: tuple[Array, Array]) -> Array:
        low, high = ends
        return wanted & (high - low > precision)

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        return select(function(middle) > 0, (low, middle), (middle, high))

    low, high = lax.while_loop(is_wide, halve, (low, high))
    return (low + high) / 2


def moving_root(
    function: Callable[[Array], Array], t: Float[Array, ""], least_rate: float = 1e-30
) -> Float[Array, ""]:
    """`t`, a root of `function`, with the derivatives that the implicit function theorem gives.

    From the root, each step of Newton's method makes one more order of derivatives right. A
    root whose rate is at most `least_rate` gets no derivatives.
    """
    residual, rate = lax.stop_gradient(jax.jvp(function, (t,), (jnp.ones_like(t),)))
    inverse_rate = jnp.where(jnp.abs(rate) > least_rate, 1 / rate, 0)

    def newton_step(t: Array, _: None) -> tuple[Array, None]:
        # With the residual taken off, the step leaves the value alone and changes only derivatives.
        return t - inverse_rate * (function(t) - residual), None

    root, _ = lax.scan(newton_step, t, length=_NEWTON_STEPS)
    return root
