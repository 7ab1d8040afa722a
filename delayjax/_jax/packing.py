"""A batch of small pytrees as one matrix. Each array that enters or leaves a program costs time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .arrays import array_module, float_dtype
from .rows import put
from .trees import Structure


class Packing(NamedTuple):
    """How one member's leaves lie in a row of floats. Its integers must be small."""

    structure: Structure
    types: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @staticmethod
    def of(members: PyTree[Array]) -> "Packing":
        leaves, structure = jax.tree.flatten(members)
        return Packing(structure, tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves))

    def pack(self, tree: PyTree[Array]) -> Float[Array, "*members width"]:
        leaves = jax.tree.leaves(tree)
        xp = array_module(tree)
        batch = leaves[0].shape[: leaves[0].ndim - len(self.types[0][0])]
        rows = [leaf.reshape(*batch, -1).astype(float_dtype()) for leaf in leaves]
        return xp.concatenate(rows, axis=-1)

    def unpack(self, rows: Float[Array | np.ndarray, "*members width"]) -> PyTree[Array]:
        leaves = []
        first = 0
        for shape, dtype in self.types:
            last = first + math.prod(shape)
            leaves.append(rows[..., first:last].reshape(rows.shape[:-1] + shape).astype(dtype))
            first = last
        return jax.tree.unflatten(self.structure, leaves)


def update_members(
    function: Callable[[Array], PyTree[Array]], due: Bool[Array, " members"], results: PyTree[Array]
) -> PyTree[Array]:
    """`results`, with `function(k)` in the place of each member k that is `due`.

    The others cost nothing, not even a turn of the loop.
    """
    index = jnp.arange(due.size, dtype=jnp.int32)
    count = np.int32(due.size)

    def next_after(k: Array) -> Array:
        return jnp.min(jnp.where(due & (index > k), index, count))

    def visit(state: tuple[Array, PyTree[Array]]) -> tuple[Array, PyTree[Array]]:
        k, results = state
        return next_after(k), jax.tree.map(lambda a, row: put(a, k, row), results, function(k))

    return lax.while_loop(lambda s: s[0] < count, visit, (next_after(jnp.int32(-1)), results))[1]
