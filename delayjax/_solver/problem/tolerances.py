"""Tolerances that are shaped like the state, from the user's keywords to the solver's vectors.

Their values are checked at once, and their shapes when the model is traced. The error control reads
them by `component_tolerances`. Code that wants one number reads the strictest, `Problem.rtol`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..._jax.arrays import array_module, as_floats, float_dtype
from ..._jax.transforms import is_traced, known_value
from .flat import Problem
from .layout import Layout

Tolerance = PyTree[ArrayLike]
"""One number, or numbers in the state's structure."""
TolerancePair = Float[Array, "2"] | tuple[Tolerance, Tolerance]
"""`rtol` and `atol`."""


def is_shaped(tolerance: Tolerance) -> bool:
    """Whether this is anything but one number."""
    if isinstance(tolerance, float | int):
        return False
    is_container = not jax.tree_util.all_leaves([tolerance])
    return is_container or np.ndim(tolerance) > 0


def read_tolerance(tolerance: Tolerance, name: str) -> Tolerance:
    """The keyword `name` with its entries checked, in arrays that the caller can't alter."""
    if not is_shaped(tolerance):
        return tolerance

    def read(path: jax.tree_util.KeyPath, leaf: ArrayLike) -> ArrayLike:
        label = name + jax.tree_util.keystr(path)
        known = known_value(leaf)
        if known is not None:
            _check_entries(known, label)
        # NumPy keeps the numbers known under `jit`, where they choose the method.
        return as_floats(leaf, label) if is_traced(leaf) else np.array(leaf, float_dtype())

    checked = jax.tree.map_with_path(read, tolerance)
    if not any(map(np.size, jax.tree.leaves(checked))):
        raise ValueError(f"{name} is {tolerance!r}, which holds no number.")
    return checked


def _check_entries(values: np.ndarray, label: str) -> None:
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{label} must be real numbers, got {values.tolist()!r}.")
    valid = (values >= 0) & np.isfinite(values)
    if not valid.all():
        index = np.argwhere(~valid)[0]
        subscript = str(index.tolist()) if values.ndim else ""
        raise ValueError(
            f"{label}{subscript} is {values[tuple(index)]:g}, but a tolerance must be finite and "
            "not negative."
        )


def strictest(tolerance: Tolerance) -> ArrayLike:
    """The least entry of a tolerance that `read_tolerance` has passed."""
    if not is_shaped(tolerance):
        return tolerance
    xp = array_module(tolerance)
    entries = xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(tolerance)])
    return entries.min()


def _flatten(tolerance: Tolerance, name: str, states: Layout) -> Float[Array, " n"]:
    """A value for each entry of the solver's state."""
    if not is_shaped(tolerance):
        return jnp.full(states.size, tolerance, float_dtype())
    try:
        # A list of numbers stands for an array, wherever the state has one.
        leaves = [as_floats(leaf, name) for leaf in states.structure.flatten_up_to(tolerance)]
    except (TypeError, ValueError):
        leaves = []  # another structure, which the error below describes

    pairs = list(zip(leaves, states.shapes, strict=False))
    if not pairs or any(leaf.shape not in ((), shape) for leaf, shape in pairs):
        raise ValueError(
            f"{name} is {Layout.of(tolerance, name)}, but the state is {states}. Give one number, "
            "or the state's structure with one number or an array of the same shape for each leaf."
        )
    return states.for_each_part([jnp.broadcast_to(leaf, shape) for leaf, shape in pairs])


def flatten_tolerances(
    rtol: Tolerance, atol: Tolerance, states: Layout
) -> Float[Array, "2 n"] | None:
    """`Problem.tolerances`."""
    if not (is_shaped(rtol) or is_shaped(atol)):
        return None
    rows = _flatten(rtol, "rtol", states), _flatten(atol, "atol", states)
    return lax.stop_gradient(jnp.stack(rows))


def component_tolerances(problem: Problem, size: int) -> tuple[Array, Array]:
    """`rtol` and `atol`, each as one number or with the shape `(size,)`.

    Where tangents follow the state in a longer vector, each gets the tolerances of the state.
    """
    if problem.tolerances is None:
        return problem.rtol, problem.atol
    copies = size // problem.tolerances.shape[1]
    rtol, atol = jnp.tile(problem.tolerances, (1, copies))
    return rtol, atol
