"""The regressors of the local ARX models, and the weights that blend them.

The fit (`_em`) and the predictions (`_result`) share these, so that both mean the same model.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


@dataclass(frozen=True)
class Orders:
    """The form of a local model: how many past outputs and inputs it uses."""

    outputs: int
    inputs: int
    intercept: bool

    def labels(self, n_inputs: int, delay: int) -> list[str]:
        """A name for each regressor."""
        input_names = ["u"] if n_inputs == 1 else [f"u{j}" for j in range(n_inputs)]
        labels = [f"y(k-{lag})" for lag in range(1, self.outputs + 1)]
        for lag in range(1, self.inputs + 1):
            labels += [f"{name}(k-{lag + delay})" for name in input_names]
        if self.intercept:
            labels.append("intercept")
        return labels

    def n_regressors(self, n_inputs: int) -> int:
        """How many coefficients each local model has."""
        return self.outputs + self.inputs * n_inputs + int(self.intercept)

    def history(self, delay: Array | int) -> Array:
        """How many samples precede the first whose regressors are all known."""
        return jnp.maximum(self.outputs, self.inputs + delay)

    def regressors(self, u: Array, y: Array, delay: Array) -> Float[Array, "samples regressors"]:
        """A row for each sample, with the first values in place of any before the record."""
        previous = jnp.arange(len(u))[:, None] - 1
        output_rows = jnp.maximum(previous - jnp.arange(self.outputs), 0)
        input_rows = jnp.maximum(previous - delay - jnp.arange(self.inputs), 0)

        past_outputs = y[output_rows]
        past_inputs = u[input_rows].reshape(len(u), -1)
        constant = jnp.ones((len(u), int(self.intercept)), u.dtype)
        return jnp.hstack([past_outputs, past_inputs, constant])


def squared_distances(
    points: Array, centres: Array, widths: Array
) -> Float[Array, "models points samples"]:
    """The squared distance of each point from each operating point, in widths."""
    return ((points.T - centres[:, None, None]) / widths[:, None, None]) ** 2


def gaussian_weights(squares: Array) -> Float[Array, "models points samples"]:
    """The normalised Gaussian weights at those distances."""
    return jax.nn.softmax(-squares / 2, axis=0)
