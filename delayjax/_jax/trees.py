"""Splitting a pytree into its numbers, which are traced, and the rest, which selects a program."""

import abc
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .transforms import is_traced

if TYPE_CHECKING:
    Structure = Any  # JAX publishes no type for it that a checker accepts
else:
    Structure = jax.tree_util.PyTreeDef


class PicklableStructure(NamedTuple):
    """Pickled or deep-copied, this comes back as the structure itself.

    The structure of an equinox module holds a marker that is recognised by identity, and a copy of
    it is useless. So a pytree of that structure is stored in its place.
    """

    structure: Structure

    def __reduce__(self) -> tuple:
        placeholders = range(self.structure.num_leaves)
        tree = jax.tree.unflatten(self.structure, placeholders)
        return jax.tree.structure, (tree,)


@dataclass(frozen=True, eq=False)
class FixedLeaf:
    """A leaf that is no array. It may be unhashable or mutable, as a plain dataclass is."""

    position: int
    """Among all leaves."""
    value: object

    def __hash__(self) -> int:
        return hash((self.position, type(self.value)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FixedLeaf) or hash(self) != hash(other):
            return False
        try:
            return self.value is other.value or bool(self.value == other.value)
        except (TypeError, ValueError):  # it compared arrays
            return False


class KeyLeaf(NamedTuple):
    """A random key. NumPy can't hold one, so it travels as its integers."""

    position: int
    """Among the arrays."""
    generator: str


class Skeleton(NamedTuple):
    """A pytree without its numbers."""

    structure: Structure
    fixed: tuple[FixedLeaf, ...] = ()
    keys: tuple[KeyLeaf, ...] = ()

    def fill(self, arrays: Iterable[object]) -> PyTree:
        """The pytree with these arrays, or with placeholders for them."""
        leaves = list(arrays)
        for position, generator in self.keys:
            integers = leaves[position]
            if is_array(integers):
                leaves[position] = jax.random.wrap_key_data(integers, impl=generator)
        for leaf in self.fixed:  # in order of position, so each lands where it was
            leaves.insert(leaf.position, leaf.value)
        return jax.tree.unflatten(self.structure, leaves)

    def __reduce__(self) -> tuple:
        return Skeleton, (PicklableStructure(self.structure), self.fixed, self.keys)


_DEVICE_ARRAYS: set[type] = set()
"""The types of JAX's concrete arrays of numbers, remembered because asking `jax.Array` is slow."""


def is_key(value: object) -> bool:
    """Whether a value is a `jax.random.key`."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_array(value: object) -> TypeGuard[Array]:
    """Whether a value is an array of JAX or NumPy."""
    if type(value) in _DEVICE_ARRAYS or type(value) is np.ndarray:
        return True
    if isinstance(value, jax.Array) and not is_traced(value) and not is_key(value):
        _DEVICE_ARRAYS.add(type(value))
    return eqx.is_array(value)


def split_arrays(tree: PyTree) -> tuple[Skeleton, list[ArrayLike]]:
    """A pytree's hashable skeleton, and its arrays and floats, which the caller can't alter."""
    leaves, structure = jax.tree_util.tree_flatten(tree)
    if _DEVICE_ARRAYS.issuperset(map(type, leaves)):  # the usual case, which must be quick
        return Skeleton(structure), leaves

    arrays = []
    fixed = []
    keys = []
    for position, leaf in enumerate(leaves):
        if isinstance(leaf, np.ndarray):
            arrays.append(leaf.copy())
        elif is_key(leaf):
            generator = jax.random.key_impl(leaf)
            keys.append(KeyLeaf(position=len(arrays), generator=generator))  # pyright: ignore[reportArgumentType]
            arrays.append(jax.random.key_data(leaf))
        elif is_array(leaf) or isinstance(leaf, float | complex):
            arrays.append(leaf)
        else:
            fixed.append(FixedLeaf(position, leaf))
    return Skeleton(structure, tuple(fixed), tuple(keys)), arrays


class Plain(eqx.Module):
    """A module whose methods are ordinary ones.

    Equinox makes a new module of a method at each look-up, so that it is a pytree. That takes as
    long as a small solve.
    """

    __getattribute__ = object.__getattribute__


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field,))
class LightModule(abc.ABC):  # noqa: B024
    """A frozen dataclass that is a pytree, with `eqx.field(static=True)` for what is no array.

    It is for private classes, of which every fit makes a dozen. Making and flattening that many
    equinox modules would take a sixth of a small fit's time.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))
