"""The dense output of a step, in the nested form that `methods/interface.py` describes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..methods.interface import dense_basis, nested_factor
from ..problem.flat import round_off

_MANY_STATES = 32
"""From here on, passes over the states cost more than the arithmetic on the weights."""


class DenseSegment(NamedTuple):
    """The solution over one step, or over each of an array of steps."""

    t0: Float[Array, "*steps"]
    t1: Float[Array, "*steps"]
    terms: Float[Array, "*steps terms n"]
    """x0, c1, c2, ..."""

    @staticmethod
    def at_rest(t: Array, x: Array, dense_terms: int) -> "DenseSegment":
        """A segment of length zero that holds the state `x`."""
        terms = jnp.pad(x[None], ((0, dense_terms), (0, 0)))  # all coefficients are zero
        return DenseSegment(t, t, terms)

    @property
    def length(self) -> Float[Array, "*steps"]:
        return self.t1 - self.t0

    @property
    def x0(self) -> Float[Array, "*steps n"]:
        """The state at the start of the step."""
        return self.terms[..., 0, :]

    @property
    def x1(self) -> Float[Array, "*steps n"]:
        """The state at the end of the step."""
        return self.x0 + self.length[..., None] * self.terms[..., 1, :]

    def packed(self) -> Float[Array, "*steps width"]:
        """The segments as rows of the history buffer."""
        *shape, terms, size = self.terms.shape
        flat = self.terms.reshape(*shape, terms * size)
        return jnp.concatenate([self.t0[..., None], self.t1[..., None], flat], axis=-1)

    def value(self, t: Array) -> Float[Array, "*steps n"]:
        """The state at `t`, which may lie a little outside the step."""
        elapsed = t - self.t0
        length = self.length
        # In a step as short as round-off the fraction is noise, and any fraction is as good.
        resolved = (length > 4 * round_off(self.t0)) & (jnp.abs(elapsed) <= 2 * length)
        safe_length = jnp.where(resolved, length, 1)  # dividing by 0 would put NaN in gradients
        s = jnp.where(resolved, elapsed / safe_length, 0)[..., None]

        if self.terms.shape[-1] >= _MANY_STATES:
            return self._weighted_sum(elapsed[..., None], s)

        nested = self.terms[..., -1, :]
        for index in range(self.terms.shape[-2] - 2, 0, -1):
            nested = self.terms[..., index, :] + nested_factor(index, s) * nested
        return self.x0 + elapsed[..., None] * nested

    def _weighted_sum(self, elapsed: Array, s: Array) -> Array:
        """The nested form multiplied out, so that its derivative passes over the states once."""
        weights = [jnp.ones_like(s), elapsed]
        for index in range(1, self.terms.shape[-2] - 1):
            weights.append(weights[-1] * nested_factor(index, s))
        return jnp.sum(jnp.stack(weights, axis=-2) * self.terms, axis=-2)

    def slope(self, t: Array) -> Float[Array, "*steps n"]:
        """dx/dt at `t`."""
        return time_derivative(self.value, t)

    def values_at_fractions(self, fractions: np.ndarray) -> Float[Array, "fractions n"]:
        """The state at fixed fractions of one step, with weights that are compile-time numbers."""
        coefficients = self.terms[1:]
        basis = dense_basis(len(coefficients))
        weights = np.array([polynomial(fractions) for polynomial in basis], self.terms.dtype)
        rise = sum(
            weight[:, None] * coefficient[None]
            for weight, coefficient in zip(weights, coefficients, strict=True)
        )
        return self.x0[None] + self.length * rise


def time_derivative(function: Callable[[Array], Array], t: Array) -> Array:
    """The derivative of a function that acts on each time in `t` separately."""
    _, derivative = jax.jvp(function, (t,), (jnp.ones_like(t),))
    return derivative
