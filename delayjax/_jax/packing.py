"""A batch of small pytrees as one matrix.

Each array that enters or leaves a compiled program costs microseconds. An optimiser's state has
some twenty of them, and passing them one by one takes longer than its step does.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .arrays import array_module, float_dtype
from .trees import Structure


class Packing(NamedTuple):
    """How one member's leaves lie in a row of floats. Its integers must be small."""

    structure: Structure
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @staticmethod
    def of(members: PyTree[Array]) -> "Packing":
        """For a pytree that has the members on its first axis."""
        leaves, structure = jax.tree.flatten(members)
        shapes = tuple(leaf.shape[1:] for leaf in leaves)
        dtypes = tuple(leaf.dtype for leaf in leaves)
        return Packing(structure, shapes, dtypes)

    def pack(self, tree: PyTree[Array]) -> Float[Array, "*members width"]:
        """One member as a row, or several as a matrix."""
        leaves = jax.tree.leaves(tree)
        n_batch_axes = leaves[0].ndim - len(self.shapes[0])
        row_shape = (*leaves[0].shape[:n_batch_axes], -1)
        rows = [leaf.reshape(row_shape) for leaf in leaves]
        return array_module(leaves[0]).concatenate(rows, axis=-1, dtype=float_dtype())

    def unpack(self, rows: Float[Array | np.ndarray, "*members width"]) -> PyTree[Array]:
        """The inverse of `pack`."""
        leaves = []
        start = 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            stop = start + math.prod(shape)
            leaf = rows[..., start:stop].reshape(rows.shape[:-1] + shape)
            leaves.append(leaf.astype(dtype))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)
