"""`map_alike`: one function of many pytrees, compiled once for each shape among them."""

from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .arrays import join_members, stack_members, take_members
from .transforms import is_untransformed


def _signature(item: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(item)
    return structure, tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)


def _map_group(function: Callable[[PyTree], PyTree], items: Sequence[PyTree]) -> PyTree[Array]:
    if len(items) == 1:  # there is no loop to compile
        return take_members(function(items[0]), None)
    return lax.map(function, stack_members(items))


def _groups(items: Sequence[PyTree]) -> list[list[int]]:
    """The positions of the items, by structure and shape."""
    groups: dict[Hashable, list[int]] = {}
    for position, item in enumerate(items):
        groups.setdefault(_signature(item), []).append(position)
    return list(groups.values())


def map_alike(function: Callable[[PyTree], PyTree], items: Sequence[PyTree]) -> PyTree[Array]:
    """The result for each item, stacked on a first axis.

    Under a transformation, a loop in Python would compile `function` once for each item. So items
    of one structure and shape go through one `lax.map`.
    """
    if is_untransformed():
        return stack_members([function(item) for item in items])
    groups = _groups(items)
    results = [_map_group(function, [items[k] for k in group]) for group in groups]
    order = [position for group in groups for position in group]
    return take_members(join_members(results), np.argsort(order))


def list_alike(function: Callable[[PyTree], PyTree], items: Sequence[PyTree]) -> list[PyTree]:
    """`map_alike` under a transformation, for results that differ in shape."""
    results = {}
    for group in _groups(items):
        stacked = _map_group(function, [items[k] for k in group])
        results |= {position: take_members(stacked, row) for row, position in enumerate(group)}
    return [results[position] for position in range(len(items))]
