"""A model's `diffusion`, and what can't be solved with it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, UInt32

from ..._jax.arrays import as_key
from ..._model.model import Model
from .flat import System
from .layout import Layout
from .model_errors import check_signature


def read_key(key: object, steps: int | None, method: str) -> UInt32[Array, "2"]:
    """The integers of one key, whatever its kind, if the other options of the solve allow noise."""
    if steps is None:
        raise ValueError("Noise needs a fixed mesh: with a key, also pass steps.")
    if method != "auto":
        raise ValueError(f'Noise has a method of its own: with a key, leave out method="{method}".')
    data = jax.random.key_data(as_key(key))
    if data.ndim != 1:
        raise ValueError(
            f"solve takes one key, got an array of shape {data.shape[:-1]}. For an ensemble, use "
            "jax.vmap over the keys."
        )
    return data[-2:]  # some kinds of key hold more, but the noise is always drawn by threefry2x32


def flat_diffusion(model: Model, states: Layout) -> Callable[..., Array]:
    """The method, or the field that stands for it, as a function that gives a flat vector."""
    diffusion = getattr(model, "diffusion", None)
    if diffusion is None:
        raise TypeError(
            f"solve was given a key, but {type(model).__name__} has no method "
            "diffusion(self, t, x, ctx) for it to drive."
        )
    if states.complex_leaves:
        raise NotImplementedError("With noise the state must be real. Split it into its two parts.")
    if callable(diffusion):
        check_signature(f"{type(model).__name__}.diffusion", diffusion, ("t", "x", "ctx"))

    def flat(*args: PyTree) -> Array:
        value = diffusion(*args) if callable(diffusion) else diffusion
        if jnp.isscalar(value):
            # One number serves the whole state. Flattening it checks that it is a real one.
            real_scalar = Layout.of(0.0, "diffusion")
            return jnp.full(states.size, real_scalar.flatten(value, "diffusion")[0])
        return states.flatten(value, "diffusion")

    return flat


def check_noisy(system: System) -> None:
    """Refuse what needs the slope of the path, or the times at which it crosses a level."""
    refused = {
        "events(), since a noisy path crosses a level countless times": system.events,
        "delays that vary, since they may follow the noise": system.varying_delays,
        "ctx.lagged_slope, since a noisy path has no slope": system.reads_slopes,
    }
    for what, is_used in refused.items():
        if is_used:
            raise NotImplementedError(
                f"A solve with a key can't have {what}. Solve without the key."
            )
