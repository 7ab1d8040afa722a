"""Measurements."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import as_floats
from .._internals import known_value
from .._solver.layout import Layout


def _is_container(value: Any) -> bool:
    """Dicts, and tuples of arrays, mirror an output that is a pytree. Lists are arrays."""
    if isinstance(value, tuple):
        return any(np.ndim(item) or _is_container(item) for item in value)
    return isinstance(value, Mapping | eqx.Module)


def as_float_tree(values: Any, name: str) -> Any:
    """Measurements with every leaf a float array."""
    return jax.tree.map(
        lambda leaf: as_floats(leaf, name), values, is_leaf=lambda node: not _is_container(node)
    )


def _check_values(ts: Array, ys: Array) -> None:
    if ys.shape[:1] != ts.shape:
        hint = " Transpose it." if ys.shape[-1:] == ts.shape else ""
        raise ValueError(
            f"ys must have time on its first axis, but there are {ts.size} times and ys has the "
            f"shape {ys.shape}.{hint}"
        )
    known = known_value(ys)
    if known is not None and np.isinf(known).any():
        at = np.argwhere(np.isinf(known))[0].tolist()
        raise ValueError(f"ys{at} is infinite. Use NaN for a missing value.")


def _spread_sigma(sigma: Array, ys: Array) -> Array:
    """`sigma` with the shape of `ys`."""
    per_time = sigma.shape == ys.shape[:1] and ys.ndim > 1
    if per_time and sigma.shape == ys.shape[-1:] and sigma.size > 1:
        raise ValueError(
            f"sigma of shape {sigma.shape} could be per time or per output. Give it the shape "
            f"({sigma.size}, 1) or (1, {sigma.size})."
        )
    if per_time:
        sigma = sigma.reshape(-1, *[1] * (ys.ndim - 1))
    try:
        sigma = sigma if sigma.shape == ys.shape else jnp.broadcast_to(sigma, ys.shape)
    except ValueError as error:
        raise ValueError(f"sigma has the shape {sigma.shape}, but ys has {ys.shape}.") from error
    spread, values = known_value(sigma), known_value(ys)
    if spread is not None and values is not None:
        for at in np.argwhere(~np.isnan(values) & ~((spread > 0) & np.isfinite(spread)))[:1]:
            raise ValueError(
                f"sigma{at.tolist()} is {spread[tuple(at)]:g}, but it must be positive and finite."
            )
    return sigma


class Data(eqx.Module):
    """Measurements of a model's output.

    Args:
        ts: The sample times, in any order; they may repeat.
        ys: The measurements, with time first and then the shape of the model's output. NaN is a
            missing value. `Cost` needs none.
        sigma: Their standard deviations: one number, or one for each time, output or value.
            Without it, the noise level is estimated from the residuals.

    Raises:
        ValueError: If shapes don't agree, or a number is out of range.
    """

    ts: Float[Array, " times"]
    ys: PyTree[Float[Array, "times ..."]] | None
    sigma: PyTree[Float[Array, "times ..."]] | None

    def __init__(self, ts: Any, ys: Any = None, sigma: Any = None) -> None:
        self.ts = as_floats(ts, "ts")
        if self.ts.ndim != 1 or self.ts.size == 0:
            raise ValueError(f"ts must be a 1-D array of times, got the shape {self.ts.shape}.")
        known = known_value(self.ts)
        if known is not None and not np.isfinite(known).all():
            raise ValueError(f"ts[{np.argmin(np.isfinite(known))}] is not finite. Drop that row.")
        if ys is None and sigma is not None:
            raise ValueError("sigma was given without ys.")
        self.ys = None if ys is None else as_float_tree(ys, "ys")
        for leaf in jax.tree.leaves(self.ys):
            _check_values(self.ts, leaf)
        if sigma is not None:
            spread = jax.tree.broadcast(as_float_tree(sigma, "sigma"), self.ys)
            sigma = jax.tree.map(_spread_sigma, spread, self.ys)
        self.sigma = sigma


def check_matches(data: Data, outputs: Layout) -> None:
    """Raise unless each measurement is shaped like the model's output, axes of length 1 aside."""

    def squeezed(shapes: Any) -> list[list[int]]:
        return [[length for length in shape if length != 1] for shape in shapes]

    leaves, structure = jax.tree.flatten(data.ys)
    measured = Layout(structure, tuple(leaf.shape[1:] for leaf in leaves))
    same = structure == outputs.structure and squeezed(measured.shapes) == squeezed(outputs.shapes)
    in_order = len(leaves) == 1 and "{" not in str(outputs.structure) + str(structure)
    as_row = in_order and squeezed(measured.shapes) == squeezed([(outputs.size,)])
    if not (same or (as_row and not any(outputs.shapes))):
        raise ValueError(
            f"At each time the data is {measured}, but the model's output is {outputs}. Define "
            "output(self, t, x, ctx) to return what was measured, or reshape ys."
        )
