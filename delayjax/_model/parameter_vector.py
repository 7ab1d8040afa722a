"""`Free`: the map between a model's arrays and the flat vector that an optimiser works on.

"The model's arrays" are always the list that `split_arrays` gives. `free.py` builds the map from
the names that a user gives.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax.arrays import array_module, float_dtype
from .._jax.trees import Skeleton

Vector = Array | np.ndarray
"""NumPy where the numbers are concrete, which saves compiling, and JAX where they are traced."""


class ArrayPart(NamedTuple):
    """Fitted numbers that lie in one array of the model."""

    position: int
    """Of that array among the model's arrays."""
    subscript: tuple[int, ...]
    """Which element or row of it is fitted; empty for the whole array."""
    shape: tuple[int, ...]
    label: str
    """Its name, in the user's spelling."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def labels(self) -> list[str]:
        """A name for each of its numbers, such as `rates[2]`."""
        if not self.shape:
            return [self.label]
        return [f"{self.label}{list(index)}" for index in np.ndindex(self.shape)]


class FreeEntry(NamedTuple):
    """One key of `free`, and the parts that it covers."""

    name: str
    parts: tuple[ArrayPart, ...]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)


@dataclass(frozen=True)
class Free:
    """The map between a model's arrays and the vector of its p fitted numbers.

    The vector holds each part flattened, in the order of the keys of `free`. The map holds no
    arrays and is hashable, so it can be a static argument of `jit`.
    """

    skeleton: Skeleton
    entries: tuple[FreeEntry, ...]

    @property
    def parts(self) -> list[ArrayPart]:
        return [part for entry in self.entries for part in entry.parts]

    @property
    def labels(self) -> list[str]:
        """A name for each fitted number."""
        return [label for part in self.parts for label in part.labels]

    def extract(self, arrays: Sequence[ArrayLike]) -> Float[Array, " p"]:
        """The fitted numbers as they stand in the model's arrays."""
        xp = array_module([arrays[part.position] for part in self.parts])
        values = [xp.asarray(arrays[part.position])[part.subscript].ravel() for part in self.parts]
        return xp.concatenate(values).astype(float_dtype())

    def _split(self, x: Vector) -> list[Vector]:
        """The last axis of `x`, cut into one array for each part."""
        batch_shape = x.shape[:-1]
        pieces = []
        start = 0
        for part in self.parts:
            pieces.append(x[..., start : start + part.size].reshape(batch_shape + part.shape))
            start += part.size
        return pieces

    def insert(self, arrays: Sequence[ArrayLike], x: Float[Array, " p"]) -> list[ArrayLike]:
        """The model's arrays with the fitted numbers replaced by `x`."""
        arrays = list(arrays)
        for part, value in zip(self.parts, self._split(x), strict=True):
            if part.subscript:
                whole = jnp.asarray(arrays[part.position], value.dtype)
                value = whole.at[part.subscript].set(value)
            elif isinstance(value, np.ndarray):  # cut on the host, which compiles nothing
                value = jax.device_put(value)
            arrays[part.position] = value
        return arrays

    def model(self, arrays: Sequence[ArrayLike], x: Float[Array, " p"]) -> PyTree:
        """The model with the fitted numbers replaced by `x`."""
        return self.skeleton.fill(self.insert(arrays, x))

    def like_model(self, x: Float[Array, "*batch p"]) -> PyTree:
        """`x` in the structure of the model, as a gradient is, with None for every other leaf.

        All parts must be whole arrays, as those of `all_floats` are.
        """
        structure = self.skeleton.structure
        fixed = self.skeleton.fixed
        n_arrays = structure.num_leaves - len(fixed)
        leaves: list[Vector | None] = [None] * n_arrays
        for part, value in zip(self.parts, self._split(x), strict=True):
            leaves[part.position] = value
        for leaf in fixed:
            leaves.insert(leaf.position, None)
        return jax.tree.unflatten(structure, leaves)

    def by_name(self, x: Float[Vector, "*batch p"]) -> dict[str, PyTree]:
        """A vector, or a batch of them, as a dict keyed like `free`.

        A key that covers several arrays gives them stacked if they are the scalars of a list,
        and otherwise a dict of them.
        """
        values = iter(self._split(x))
        named = {}
        for name, parts in self.entries:
            own = {part.label: next(values) for part in parts}
            if list(own) == [name]:
                named[name] = own[name]
            elif _are_listed_scalars(name, parts):
                named[name] = array_module(x).stack(list(own.values()), axis=-1)
            else:
                named[name] = own
        return named


def _are_listed_scalars(name: str, parts: Sequence[ArrayPart]) -> bool:
    """Whether the parts are the scalars `name[0]`, `name[1]` and so on."""
    return all(
        not part.shape and part.label == f"{name}[{index}]" for index, part in enumerate(parts)
    )
