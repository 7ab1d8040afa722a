"""Between a user's states and outputs, of any shape, and the solver's flat vectors.

The vectors are real. A complex leaf takes up its real parts, and then its imaginary parts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._jax.arrays import as_numbers, has_complex, real_parts
from ..._jax.trees import PicklableStructure, Structure


def _complex_among(leaves: Sequence[PyTree]) -> frozenset[int]:
    return frozenset(k for k, leaf in enumerate(leaves) if has_complex(leaf))


@dataclass(frozen=True)
class Layout:
    """The structure and leaf shapes of a pytree."""

    structure: Structure
    shapes: tuple[tuple[int, ...], ...]
    complex_leaves: frozenset[int] = frozenset()
    """The positions of the leaves that are complex."""

    @staticmethod
    def of(tree: PyTree, name: str) -> "Layout":
        """The layout of what the model's method `name` returned."""
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(as_numbers(leaf, f"What {name} returns").shape for leaf in leaves)
        if not any(map(math.prod, shapes)):
            raise ValueError(f"{name} returned {tree!r}, which holds no number.")
        return Layout(structure, shapes, _complex_among(leaves))

    def promoted_by(self, tree: PyTree) -> "Layout":
        """This layout, but complex also wherever `tree` is."""
        if not has_complex(tree):
            return self
        try:
            leaves = self.structure.flatten_up_to(tree)
        except ValueError:  # `flatten` explains the mismatch
            return self
        return replace(self, complex_leaves=self.complex_leaves | _complex_among(leaves))

    @property
    def size(self) -> int:
        """The length of the vector."""
        return sum(math.prod(shape) * self.count_parts(k) for k, shape in enumerate(self.shapes))

    def count_parts(self, leaf: int) -> int:
        """How many reals each number of this leaf takes up."""
        return 2 if leaf in self.complex_leaves else 1

    def flatten(self, tree: PyTree, name: str) -> Float[Array, " size"]:
        """`tree`, which the method `name` returned and which must have this layout, as a vector."""
        # Where the state is one array, a list of numbers stands for that array.
        if jax.tree_util.treedef_is_leaf(self.structure) and isinstance(tree, list | tuple):
            tree = as_numbers(tree, f"What {name} returns")
        found = Layout.of(tree, name)
        self._check_matches(found, tree, name)

        parts = []
        real_in_complex_state = self.complex_leaves - found.complex_leaves
        for k, leaf in enumerate(jax.tree.leaves(tree)):
            parts += real_parts(as_numbers(leaf, name).ravel())
            if k in real_in_complex_state:
                parts.append(jnp.zeros_like(parts[-1]))
        return jnp.concatenate(parts)

    def _check_matches(self, found: "Layout", tree: PyTree, name: str) -> None:
        """Raise unless `tree`, whose layout is `found`, fits into this one."""
        if found.structure != self.structure or found.shapes != self.shapes:
            raise ValueError(f"{name} returned {found}, but the state is {self}.")

        if complex_in_real_state := found.complex_leaves - self.complex_leaves:
            path, _ = jax.tree.leaves_with_path(tree)[min(complex_in_real_state)]
            where = jax.tree_util.keystr(path)
            raise TypeError(
                f"{name} returned a complex value, but the state{where} is real. For a complex "
                "state, make history or initial_state complex: write 1 + 0j for 1, or add 0j to an "
                "array. For a real one, return the .real part."
            )

    def for_each_part(self, leaves: Sequence[Array]) -> Float[Array, " size"]:
        """Real `leaves` as a vector, in which both parts of a complex number get its value."""
        parts = []
        for k, leaf in enumerate(leaves):
            for _ in range(self.count_parts(k)):
                parts.append(leaf.ravel())
        return jnp.concatenate(parts)

    def unflatten(self, flat: Float[Array, "*batch size"]) -> PyTree:
        """The inverse of `flatten`; leading axes go on every leaf."""
        leaves = []
        start = 0
        for k, shape in enumerate(self.shapes):
            stop = start + math.prod(shape) * self.count_parts(k)
            leaf = flat[..., start:stop]
            if k in self.complex_leaves:
                real, imaginary = jnp.split(leaf, 2, axis=-1)
                leaf = lax.complex(real, imaginary)
            leaves.append(leaf.reshape(flat.shape[:-1] + shape))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)

    def __reduce__(self) -> tuple:
        return Layout, (PicklableStructure(self.structure), self.shapes, self.complex_leaves)

    def __str__(self) -> str:
        if jax.tree_util.treedef_is_leaf(self.structure):
            (shape,) = self.shapes
            return f"an array of shape {shape}" if shape else "a scalar"
        outline = str(self.structure).removeprefix("PyTreeDef(").removesuffix(")")
        return f"the pytree {outline} with leaves of shapes {list(self.shapes)}"
