"""Errors and warnings about numbers that may not be known until a compiled program runs."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.loops import any_member
from .._jax.transforms import known_value


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)


def warn_if(flag: ArrayLike, message: str) -> None:
    """Warn at once, or under `jit` when the program runs. A batch warns once."""
    flag = any_member(jnp.any(flag))
    if (known := known_value(flag)) is None:
        lax.cond(flag, lambda: jax.debug.callback(partial(_warn, message)), lambda: None)
    elif known:
        _warn(message)


def raise_if(flag: ArrayLike, message: str, results: PyTree[Array]) -> PyTree[Array]:
    """`results`, made to depend on a check that raises a `ValueError`."""

    def fail() -> np.ndarray:
        raise ValueError(message)

    flag = any_member(jnp.any(flag))
    one = jnp.ones((), jnp.float32)
    if (known := known_value(flag)) is not None:
        return fail() if known else results
    gate = lax.cond(flag, lambda: jax.pure_callback(fail, one), lambda: one)
    return jax.tree.map(lambda result: result * gate.astype(result.dtype), results)
