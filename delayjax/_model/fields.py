"""Turning the numbers in a module's fields into parameters, when it is constructed.

Every float or complex number becomes a JAX array. An integer does so only where the annotation asks
for a float, so that `delay=2` can be fitted while a count or an index stays an integer.
"""

import ast
import dataclasses
import re
from functools import lru_cache
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._jax.arrays import float_dtype
from .._jax.transforms import ModuleMeta, is_untransformed

_NUMERIC = (int, float, complex, jax.Array, np.ndarray, np.generic)
_FLOAT = re.compile(r"\b[fF]loat")
_INT = re.compile(r"\b[iI]nt\b")
"""What an annotation holds if it asks for floats, or for integers."""

_on_device = jax.jit(lambda number: number)
"""Several times quicker than `jnp.asarray`, which counts when models are made in a loop."""


def _as_parameter(leaf: PyTree, integers_too: bool) -> PyTree:
    """A float as a strongly typed JAX array, so that all its values share one compilation."""
    if type(leaf) is float and is_untransformed():
        return _on_device(np.asarray(leaf, float_dtype()))
    if isinstance(leaf, bool) or not isinstance(leaf, _NUMERIC):
        return leaf

    if isinstance(leaf, np.ndarray):
        leaf = leaf.copy()  # JAX may share the memory of the caller's array
    kind = jnp.result_type(leaf)
    if jnp.issubdtype(kind, jnp.inexact):
        return jnp.asarray(leaf, kind)
    if integers_too and jnp.issubdtype(kind, jnp.integer):
        return jnp.asarray(leaf, float_dtype())
    return leaf


def _with_parameters(value: PyTree, integers_too: bool) -> PyTree:
    """`value` with its floats as arrays, also inside containers and other modules."""

    def convert(node: object) -> object:
        if not isinstance(node, eqx.Module):
            return _as_parameter(node, integers_too)
        if type(node).__module__.startswith("equinox."):
            return node  # its floats are settings, such as a dropout rate
        copy = jax.tree.map(lambda leaf: leaf, node)  # the caller's module must stay as it is
        _convert_fields(copy)
        return copy

    return jax.tree.map(convert, value, is_leaf=lambda node: isinstance(node, eqx.Module))


@lru_cache(maxsize=256)
def _item_annotations(annotation: str, count: int) -> tuple[str, ...] | None:
    """The annotation of each of a container's `count` items, if `annotation` tells them.

    Annotations are read as text, since they may be strings whose names can't be looked up.
    """
    try:
        nodes = ast.walk(ast.parse(annotation, mode="eval"))
    except SyntaxError:
        return None

    for node in nodes:
        if not isinstance(node, ast.Subscript):
            continue
        container = ast.unparse(node.value).split(".")[-1].lower()  # "typing.Tuple" gives "tuple"
        parts = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        items = tuple(text for text in map(ast.unparse, parts) if text != "...")
        if container == "tuple" and len(items) == count:
            return items
        if container in ("tuple", "list", "sequence", "dict", "mapping"):
            return items[-1:] * count  # the last, since a mapping's first is that of its keys
    return None


def _as_annotated(value: PyTree, annotation: str) -> PyTree:
    """`value` with its parameters as arrays, item by item for the like of `tuple[int, float]`."""
    has_floats = _FLOAT.search(annotation) is not None
    is_mixed = has_floats and _INT.search(annotation) is not None
    if is_mixed and isinstance(value, tuple | list | dict) and value:
        items, structure = eqx.tree_flatten_one_level(value)
        if annotations := _item_annotations(annotation, len(items)):
            return jax.tree.unflatten(structure, list(map(_as_annotated, items, annotations)))
    return _with_parameters(value, integers_too=has_floats)


def _convert_fields(module: eqx.Module) -> None:
    for field in dataclasses.fields(module):
        if not field.metadata.get("static", False):
            value = _as_annotated(getattr(module, field.name), str(field.type))
            object.__setattr__(module, field.name, value)


class _ParametricMeta(ModuleMeta):
    """Converts the fields after the whole construction, whatever `__init__` a subclass has."""

    def __call__(self, *args: object, **kwargs: object) -> eqx.Module:
        module = super().__call__(*args, **kwargs)
        _convert_fields(module)
        return module


# A type checker sees a plain module, so that it derives each model's constructor from its fields.
if TYPE_CHECKING:
    Parametric = eqx.Module
else:

    class Parametric(eqx.Module, metaclass=_ParametricMeta):
        """A module whose floats become JAX arrays on construction."""
