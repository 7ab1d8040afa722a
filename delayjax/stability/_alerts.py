"""Errors and warnings about numbers that may not be known until a compiled program runs."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .._inference.findings import Finding
from .._jax.loops import any_member
from .._jax.transforms import known_value


def warn(finding: Finding, stacklevel: int) -> None:
    """Issue a `UserWarning`. `stacklevel` counts from the caller, as for `warnings.warn`."""
    warnings.warn(str(finding), stacklevel=stacklevel + 1)


def warn_if(flag: ArrayLike, finding: Finding) -> None:
    """Warn at once, or under `jit` when the program runs. A batch warns once."""
    flag = any_member(jnp.any(flag))
    known = known_value(flag)
    issue = partial(warn, finding, stacklevel=4)
    if known is None:
        lax.cond(flag, lambda: jax.debug.callback(issue), lambda: None)
    elif known:
        issue()


def raise_if(flag: ArrayLike, message: str, results: PyTree[Array]) -> PyTree[Array]:
    """`results`, made to depend on a check that raises a `ValueError`."""

    def fail() -> np.ndarray:
        raise ValueError(message)

    flag = any_member(jnp.any(flag))
    known = known_value(flag)
    if known is not None:
        return fail() if known else results

    # The compiler drops a pure callback whose value is unused, so it scales every result.
    one = jnp.ones((), jnp.float32)
    gate = lax.cond(flag, lambda: jax.pure_callback(fail, one), lambda: one)
    return jax.tree.map(lambda result: result * gate.astype(result.dtype), results)
