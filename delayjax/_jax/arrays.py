"""Small array helpers that several layers share."""

import numbers
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .transforms import is_traced, is_untransformed, known_value
from .trees import is_key

Tree = TypeVar("Tree")
AnyArray = TypeVar("AnyArray", bound=Array | np.ndarray)
_SINGLE = np.dtype(np.float32)
_DOUBLE = np.dtype(np.float64)


def float_dtype() -> np.dtype:
    """JAX's default float type, in which delayjax does all its work."""
    return _DOUBLE if jax.enable_x64.value else _SINGLE


def in_float32_block() -> bool:
    """Whether the caller is inside `with jax.enable_x64(False)`, whatever the global setting."""
    return jax.enable_x64.get_local() is False  # outside any block it is a marker, and no bool


def _from_host(value: Any) -> np.ndarray:
    """NumPy's view of a value, with NaN wherever it marks an entry as missing."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    if _has_gaps(value):
        value = value.to_numpy(na_value=np.nan)
    array = np.asarray(value)
    if array.dtype == object and array.ndim:
        return array.astype(float)
    return array


def _has_gaps(value: Any) -> bool:
    """Whether this is a pandas object with missing entries."""
    return hasattr(value, "isna") and bool(np.any(value.isna()))


def as_floats(value: object, name: str) -> Array:
    """`value` as an array of the default float type; `name` is what an error calls it."""
    dtype = float_dtype()
    try:
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
            array = jnp.asarray(value)
        else:
            array = _from_host(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers in a regular array, got {value!r}.") from error

    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex. Use real numbers: split it into its two parts.")
    if array.dtype.kind not in "biufV":  # NumPy gives JAX's bfloat16 the kind "V"
        raise TypeError(f"{name} must be plain numbers, got {value!r}.")
    if isinstance(array, np.ndarray):
        return jax.device_put(array.astype(dtype))
    return lax.convert_element_type(array, dtype)


def has_complex(tree: PyTree) -> bool:
    """Whether any leaf is a complex number or array."""
    return any(map(np.iscomplexobj, jax.tree.leaves(tree)))


def as_numbers(value: object, name: str) -> Array:
    """Like `as_floats`, but a complex value stays complex, with parts of the default float type."""
    if not has_complex(value):
        return as_floats(value, name)
    try:
        return jnp.asarray(value, np.result_type(float_dtype(), np.complex64))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers in a regular array, got {value!r}.") from error


def whole_number(name: str, value: object) -> int:
    """`value` as a positive integer; `name` is what an error calls it."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    is_whole = is_number and value == value // 1  # pyright: ignore[reportOperatorIssue]
    if not is_whole or value < 1:  # pyright: ignore[reportOperatorIssue]
        raise ValueError(f"{name} must be a positive whole number, and not traced; got {value!r}.")
    return int(float(value))  # pyright: ignore[reportArgumentType]


def on_host(tree: Tree) -> Tree | None:
    """`tree` with NumPy leaves, or None if a transformation hides any of them."""
    leaves, structure = jax.tree.flatten(tree)
    known = [known_value(leaf) for leaf in leaves]
    if any(leaf is None for leaf in known):
        return None
    return jax.tree.unflatten(structure, known)


def array_module(tree: PyTree) -> ModuleType:
    """NumPy, which needs no compilation, unless `tree` holds a tracer."""
    return jnp if any(map(is_traced, jax.tree.leaves(tree))) else np


def real_parts(array: Array) -> tuple[Array, ...]:
    """A real array itself, or the real and the imaginary part of a complex one."""
    return (array.real, array.imag) if array.dtype.kind == "c" else (array,)


def columns(tree: PyTree) -> Float[Array, "times outputs"]:
    """A pytree with time first as one matrix, in the order of the solver's flat outputs."""
    xp = array_module(tree)
    leaves = [xp.asarray(leaf).reshape(len(leaf), -1) for leaf in jax.tree.leaves(tree)]
    return xp.concatenate([part for leaf in leaves for part in real_parts(leaf)], axis=1)


def as_key(key: Any) -> Array:
    """A random key, from a key of either kind or from an integer seed."""
    if is_key(key):
        return key
    dtype = key.dtype if is_traced(key) else np.asarray(key).dtype
    if dtype.kind not in "iu":
        raise TypeError(f"key must be a jax.random.key or an integer seed, got {key!r}.")
    return jax.random.wrap_key_data(key) if np.ndim(key) else jax.random.key(key)


def take_members(tree: Tree, index: ArrayLike | slice | None) -> Tree:
    """Index the first axis of every leaf."""
    xp = array_module((tree, index))
    return jax.tree.map(lambda array: xp.asarray(array)[index], tree)


def stack_members(members: Sequence[Tree]) -> Tree:
    """Pytrees of one structure as a batch, with the members on a new first axis."""
    xp = array_module(members)
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *members)


def join_members(batches: Sequence[Tree]) -> Tree:
    """Several batches as one."""
    xp = array_module(batches)
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *batches)


def repeat_member(member: Tree, count: int) -> Tree:
    """A batch of `count` equal members. In NumPy it takes no more memory than one."""
    xp = array_module(member)
    return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (count, *np.shape(leaf))), member)


def replace_at(array: Array, index: object, values: ArrayLike) -> Array:
    """`array.at[index].set(values)`, for NumPy too."""
    if array_module((array, index, values)) is jnp:
        return jnp.asarray(array).at[index].set(values)
    copy: Any = np.array(array)
    copy[index] = values
    return copy


def add_at(shape: tuple[int, ...], index: object, values: Array) -> Array:
    """Zeros of this shape with `values` added at `index`, where places may repeat."""
    if is_traced(values):
        return jnp.zeros(shape, values.dtype).at[index].add(values)
    total: Any = np.zeros(shape, values.dtype)
    np.add.at(total, cast(Any, index), values)
    return total


def pad_rows(array: AnyArray, length: int, value: ArrayLike) -> AnyArray:
    """`array` with rows of `value` after its own, up to `length` rows in all."""
    if len(array) == length:
        return array
    xp = array_module((array, value))
    extra = xp.full((length - len(array), *array.shape[1:]), value, array.dtype)
    return xp.concatenate([array, extra])  # `pad` takes ten times as long


def select_members(condition: Array | np.ndarray, chosen: Tree, other: Tree) -> Tree:
    """`where` over two pytrees, with a condition for each member on the first axis."""
    xp = array_module((condition, chosen, other))

    def choose(a: Array, b: Array) -> Array:
        trailing_axes = (1,) * (a.ndim - 1)
        return xp.where(condition.reshape(-1, *trailing_axes), a, b).astype(b.dtype)

    return jax.tree.map(choose, chosen, other)


def repeat_while(
    should_continue: Callable[[Tree], ArrayLike], body: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """`lax.while_loop`, or a loop in Python outside all transformations."""
    if not is_untransformed():
        return lax.while_loop(should_continue, body, state)
    while should_continue(state):
        state = body(state)
    return state


def select(condition: ArrayLike, chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def merge(values: Iterable[Tree], marked: Iterable[object], fresh: Iterable[Tree]) -> list[Tree]:
    """`values` with the marked ones replaced, in order, by `fresh`."""
    fresh = iter(fresh)
    return [next(fresh) if mark else value for value, mark in zip(values, marked, strict=True)]


def with_value(value: Array, moving: Array) -> Array:
    """An array that equals `value` and has the derivatives of `moving`."""
    return lax.stop_gradient(value) + (moving - lax.stop_gradient(moving))


def padded_size(size: int, least: int) -> int:
    """The power of two to which arrays of this length are padded, to share compiled code."""
    return max(least, 1 << (size - 1).bit_length())
