"""Nested values in a saved fit, such as measurements in a dict or tolerances in a tuple.

JSON can't tell a tuple from a list, and has only strings for keys, so those containers are tagged.
An object of any other class is stored as a name and fields. The caller says how to take one apart
and put it together, so a file never chooses what code runs.
"""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax
import numpy as np

from .._jax.trees import is_array

Split = Callable[[Any], Mapping[str, Any]]
"""From an object to its fields."""
Join = Callable[[str, dict[str, Any]], Any]
"""From the name of a class, and fields, to the object."""


def _cannot_split(value: object) -> NoReturn:
    raise TypeError(f"Can't save {value!r}. Use numbers, arrays, and dicts or tuples of them.")


def _cannot_join(name: str, fields: dict[str, Any]) -> NoReturn:
    raise ValueError(f"it holds an object of class {name}")


def write_value(value: Any, split: Split = _cannot_split) -> Any:
    """`value` in the form that an archive takes."""
    if isinstance(value, np.generic):
        return write_value(value.item(), split)
    if value is None or isinstance(value, bool | int | float | str) or is_array(value):
        return value
    if type(value) is list:
        return [write_value(item, split) for item in value]
    if type(value) is tuple:
        return {"tuple": write_value(list(value), split)}
    if type(value) is dict:
        pairs = [[write_value(key), write_value(item, split)] for key, item in value.items()]
        return {"dict": pairs}
    fields = {name: write_value(item, split) for name, item in split(value).items()}
    return {"class": type(value).__name__, "fields": fields}


def read_value(saved: Any, join: Join = _cannot_join) -> Any:
    """The inverse of `write_value`. Call it within `Section.constructing`."""
    match saved:
        case list():
            return [read_value(item, join) for item in saved]
        case {"tuple": list(items)}:
            return tuple(read_value(items, join))
        case {"dict": list(pairs)}:
            return {read_value(key): read_value(item, join) for key, item in pairs}
        case {"class": str(name), "fields": dict(fields)}:
            return join(name, {key: read_value(item, join) for key, item in fields.items()})
        case dict():
            raise ValueError(f"it holds an object with the keys {list(saved)}")
    return saved


def step_label(key: Any) -> str:
    """One step of a path into a pytree: `.field`, `[0]` or `['key']`."""
    if isinstance(key, jax.tree_util.GetAttrKey):
        return f".{key.name}"
    if isinstance(key, jax.tree_util.SequenceKey):
        return f"[{key.idx!r}]"
    return f"[{key.key!r}]"


def children(node: object) -> dict[str, Any]:
    """What lies one level below a pytree's node, by `step_label`. A leaf has nothing."""
    below = jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node)
    return {step_label(path[0]): child for path, child in below if path}


def with_children(node: object, new: list[Any]) -> Any:
    """`node` with `new` in place of its `children`."""
    return jax.tree.structure(node, is_leaf=lambda other: other is not node).unflatten(new)
