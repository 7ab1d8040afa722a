"""Splitting a pytree into its numbers, which are traced, and the rest, which is hashed."""

from typing import Any, NamedTuple

import equinox as eqx
import jax


class Skeleton(NamedTuple):
    """A pytree without its numbers."""

    structure: Any
    fixed: tuple[tuple[int, type, Any], ...]
    """The position, type and value of each leaf that is no array."""

    def fill(self, arrays: Any) -> Any:
        """The pytree with these arrays."""
        leaves = list(arrays)
        for position, _, leaf in self.fixed:
            leaves.insert(position, leaf)
        return jax.tree.unflatten(self.structure, leaves)


def split_arrays(tree: Any) -> tuple[Skeleton, list[Any]]:
    """A pytree's hashable skeleton, and its arrays and floats."""
    leaves, structure = jax.tree.flatten(tree)
    arrays, fixed = [], []
    for position, leaf in enumerate(leaves):
        if isinstance(leaf, jax.Array | float) or eqx.is_array(leaf):
            arrays.append(leaf)
        else:
            fixed.append((position, type(leaf), leaf))
    return Skeleton(structure, tuple(fixed)), arrays
