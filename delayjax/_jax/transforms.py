"""Which JAX transformations surround the running code, and what they hide."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer, eval_context
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import find_top_trace
from jaxtyping import Array

ModuleMeta: Any = type(eqx.Module)
"""The metaclass of equinox modules, which equinox doesn't export."""

untransformed = eval_context
"""A block that runs at once, whatever transformations surround it. It must meet no tracer."""


def is_traced(value: object) -> bool:
    """Whether `value` stands for an array under some JAX transformation."""
    return isinstance(value, Tracer)


def is_untransformed() -> bool:
    """Whether the caller runs outside `jit`, `vmap`, `grad` and their like."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def known_value(value: object) -> np.ndarray | None:
    """The numbers in `value`, or None if a transformation such as `jit` hides them."""
    if isinstance(value, Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def from_all_processes(value: np.ndarray) -> np.ndarray:
    """The `value` of each process of a `jax.distributed` job, stacked."""
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(value))


def moving_outputs(function: Callable[[Array], list[Array]], x: Array) -> list[bool]:
    """Which of a function's outputs have a derivative that isn't known to be zero."""
    moving: list[bool] = []

    # A custom rule is shown which of its tangents JAX knows to be zero. It takes `x` too, so that
    # it is called even if no output moves.
    @jax.custom_jvp
    def probe(outputs: list[Array], x: Array) -> Array:
        return x

    def probe_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        _, x = primals
        output_tangents, x_tangent = tangents
        moving.extend(not isinstance(tangent, SymbolicZero) for tangent in output_tangents)
        return x, x_tangent

    probe.defjvp(probe_jvp, symbolic_zeros=True)

    def probed(x: Array) -> Array:
        return probe(list(function(x)), x)

    jax.eval_shape(lambda x: jax.jvp(probed, (x,), (x,)), x)
    return moving
