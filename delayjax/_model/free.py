"""The argument `free` of a fit: which numbers of a model are fitted, and within which bounds.

Optimisers work on one flat vector, while users name fields: `"delay"`, `"rates[2]"`, or `"plant"`
for every float below that field. `read_free` resolves such names against the model's pytree, and
returns a `Free` that converts between the model's arrays and the vector. It serves `delayjax.Model`
and the linear models alike. `parameter_vector.py` defines that map.
"""

import dataclasses
import difflib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax.arrays import array_module, float_dtype, has_complex, on_host
from .._jax.programs import cleared_with_jax
from .._jax.trees import Skeleton, split_arrays
from .parameter_vector import ArrayPart, Free, FreeEntry, Vector
from .signal import Signal

Bounds = Sequence[npt.ArrayLike | None] | Array | np.ndarray | None
"""A value of `free`: (low, high), where None leaves a side open; or None for no bounds at all."""

_SUBSCRIPTS = re.compile(r"(?:\[-?\d+(?:,-?\d+)*\])+")
"""Integer subscripts, such as `[2]`, `[0,-1]` or `[0][1]`."""

_STRING_KEY = re.compile(r"""\[["'](\w+)["']\]""")
"""A dict's key in brackets: `gains["inner"]` is another spelling of `gains.inner`."""

_MAX_LISTED = 20
"""How many of a model's parameters an error lists."""

SPLIT_COMPLEX = (
    "Give the model a float field for each part, and combine them in its methods: "
    "self.gain_re + 1j * self.gain_im."
)


class ParameterNameError(ValueError):
    """A key of `free` that can't be fitted. Its argument is the quoted name and its fault."""

    def with_subject(self, subject: str) -> str:
        """The message, for a caller that takes the name in an argument other than `free`."""
        return f"{subject} {self.args[0]}"

    def __str__(self) -> str:
        return self.with_subject("free names")


class ResolvedFree(NamedTuple):
    """A model and its `free`, ready for an optimiser."""

    free: Free
    arrays: list[ArrayLike]
    """All the model's arrays, fitted or not."""
    lower: Float[Array, " p"]
    upper: Float[Array, " p"]


class _ArrayType(NamedTuple):
    """All that the meaning of a name depends on in an array, in a form that can be hashed."""

    shape: tuple[int, ...]
    dtype: np.dtype


class _FloatLeaf(NamedTuple):
    """An array of floats in the model."""

    position: int
    shape: tuple[int, ...]


_Leaves = dict[str, _FloatLeaf | None]
"""A model's leaves by label. None stands for one that can't be fitted, such as an integer."""


def _array_types(arrays: Sequence[ArrayLike]) -> tuple[_ArrayType, ...]:
    def type_of(array: PyTree) -> _ArrayType:
        # A Python number has no dtype.
        dtype = array.dtype if hasattr(array, "dtype") else jnp.result_type(array)
        return _ArrayType(np.shape(array), dtype)

    return tuple(map(type_of, arrays))


def _label(path: jax.tree_util.KeyPath) -> str:
    """A path into a pytree as a user writes it, such as `plant[0].gain`."""
    steps = []
    for key in path:
        if hasattr(key, "idx"):
            steps.append(f"[{key.idx}]")
        elif hasattr(key, "name"):
            steps.append(f".{key.name}")
        else:
            steps.append(f".{key.key}")
    return "".join(steps).removeprefix(".")


def _as_label(name: str) -> str:
    """A key of `free` as `_label` would spell it."""
    return _STRING_KEY.sub(r".\1", name.replace(" ", ""))


def _leaves_by_label(skeleton: Skeleton, types: tuple[_ArrayType, ...]) -> _Leaves:
    # A placeholder for each array is put into the model, and recognised there by its identity.
    placeholders = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in types]
    floats = {
        id(placeholder): _FloatLeaf(position, placeholder.shape)
        for position, placeholder in enumerate(placeholders)
        if jnp.issubdtype(placeholder.dtype, jnp.floating)
    }
    leaves = jax.tree.leaves_with_path(skeleton.fill(placeholders))
    return {_label(path): floats.get(id(leaf)) for path, leaf in leaves}


def _subscripted_part(name: str, leaves: _Leaves) -> ArrayPart | None:
    """The part that a name such as `rates[2]` picks out of an array, if the name is such."""
    for label, leaf in leaves.items():
        suffix = name.removeprefix(label)
        if not (leaf and name.startswith(label) and _SUBSCRIPTS.fullmatch(suffix)):
            continue

        subscript = tuple(map(int, re.findall(r"-?\d+", suffix)))
        in_range = all(-n <= i < n for i, n in zip(subscript, leaf.shape, strict=False))
        if len(subscript) > len(leaf.shape) or not in_range:
            raise ParameterNameError(f'"{name}", but {label} has the shape {leaf.shape}.')
        shape = leaf.shape[len(subscript) :]
        return ArrayPart(leaf.position, subscript, shape, label=name)
    return None


def _resolve_name(name: str, leaves: _Leaves, model: PyTree) -> tuple[ArrayPart, ...]:
    """The parts for one key of `free`: all float arrays at or below it, or a piece of one."""
    key = _as_label(name)
    at_or_below = re.compile(re.escape(key) + r"($|[.\[])")
    covered = {label: leaf for label, leaf in leaves.items() if at_or_below.match(label)}

    # Labels keep the user's spelling, so that results are keyed as `free` was.
    parts = [
        ArrayPart(leaf.position, (), leaf.shape, name + label.removeprefix(key))
        for label, leaf in covered.items()
        if leaf
    ]
    if parts:
        return tuple(parts)
    if part := _subscripted_part(key, leaves):
        return (part._replace(label=name),)

    # A static field is not a leaf, so it is looked for among the fields.
    if covered or key in (field.name for field in dataclasses.fields(model)):
        raise ParameterNameError(
            f'"{name}", which holds no float. To fit it, annotate the field as float, '
            "give it floats, and don't mark it static."
        )
    known = [label for label, leaf in leaves.items() if leaf]
    nearest = difflib.get_close_matches(name, known, n=1, cutoff=0.4)
    hint = f'Did you mean "{nearest[0]}"? ' if nearest else ""
    raise ParameterNameError(
        f'"{name}", but {type(model).__name__} has no such field. {hint}'
        f"Its parameters are: {', '.join(known[:_MAX_LISTED])}."
    )


# Cached, because fits in a loop would each walk the pytree and match every name again.
@cleared_with_jax
@lru_cache(maxsize=128)
def _locate(skeleton: Skeleton, types: tuple[_ArrayType, ...], names: tuple[str, ...]) -> Free:
    """The map for these keys of `free`. Raises if two of them cover the same number."""
    leaves = _leaves_by_label(skeleton, types)
    model = skeleton.fill([None] * len(types))
    entries = tuple(FreeEntry(name, _resolve_name(name, leaves, model)) for name in names)
    free = Free(skeleton, entries)

    taken = {part.position: np.zeros(types[part.position].shape, bool) for part in free.parts}
    for part in free.parts:
        if taken[part.position][part.subscript].any():
            raise ParameterNameError(f'"{part.label}" twice, under two keys. Keep one.')
        taken[part.position][part.subscript] = True
    return free


def all_floats(model: PyTree, samples: bool = True) -> Free:
    """The map for every float of a model. Without `samples`, what its signals hold is left out."""
    skeleton, arrays = split_arrays(model)
    nodes = jax.tree.leaves_with_path(model, is_leaf=lambda node: isinstance(node, Signal))
    signals = tuple(_label(path) + "." for path, node in nodes if isinstance(node, Signal))

    entries = []
    for label, leaf in _leaves_by_label(skeleton, _array_types(arrays)).items():
        is_in_signal = label.startswith(signals)
        if leaf and (samples or not is_in_signal):
            whole = ArrayPart(leaf.position, subscript=(), shape=leaf.shape, label=label)
            entries.append(FreeEntry(label, (whole,)))

    if not any(entry.size for entry in entries):
        message = f"{type(model).__name__} has no float field to differentiate by."
        if has_complex(arrays):
            message += f" Complex ones don't count here. {SPLIT_COMPLEX}"
        raise ValueError(message)
    return Free(skeleton, tuple(entries))


def complex_labels(model: PyTree) -> list[str]:
    """The names of a model's complex leaves, which no `Free` covers."""
    leaves = jax.tree.leaves_with_path(model)
    return [_label(path) for path, leaf in leaves if has_complex(leaf)]


def _refuse_complex(model: PyTree, names: Iterable[str]) -> None:
    """Raise if a key of `free` names a complex leaf, or an element of one."""
    for label in complex_labels(model):
        for name in names:
            key = _as_label(name)
            if key == label or key.startswith(label + "[") or label.startswith(key + "["):
                raise ParameterNameError(f'"{name}", which is complex. {SPLIT_COMPLEX}')


def _read_bounds(entry: FreeEntry, pair: Bounds) -> tuple[Vector, Vector]:
    """The lower and the upper bounds of an entry, with one value for each of its numbers."""
    pair = (None, None) if pair is None else pair
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f'free["{entry.name}"] must be (low, high) or None, got {pair!r}.')

    xp = array_module(pair)
    shape = entry.parts[0].shape if len(entry.parts) == 1 else entry.size

    def for_each_number(bound: npt.ArrayLike | None, default: float) -> Vector:
        values = xp.asarray(default if bound is None else bound, float_dtype())
        return xp.broadcast_to(values, shape).ravel()

    low, high = pair
    try:
        return for_each_number(low, -np.inf), for_each_number(high, np.inf)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f'The bounds of "{entry.name}" must be numbers, or arrays of shape {shape}; '
            f"got {pair!r}."
        ) from error


def check_start(labels: Callable[[], list[str]], x: Vector, lower: Vector, upper: Vector) -> None:
    """Raise if the bounds are out of order or the start `x` lies outside them.

    Traced values can't be checked. `labels` is a function because only an error needs the names.
    """
    known = on_host((x, lower, upper))
    if known is None:
        return
    x, lower, upper = known
    valid = (lower <= x) & (x <= upper) & np.isfinite(x)
    if valid.all():
        return

    index = int(np.argmin(valid))
    name = labels()[index]
    bounds = f"[{lower[index]:g}, {upper[index]:g}]"
    if not lower[index] <= upper[index]:
        raise ValueError(f'The bounds of "{name}" are {bounds}, but low must not exceed high.')
    raise ValueError(
        f'"{name}" starts at {x[index]:g}, outside its bounds {bounds}. Change the model\'s '
        "value or the bounds."
    )


def read_free(model: PyTree, free: Mapping[str, Bounds]) -> ResolvedFree:
    """Check the user's `free` against the model, and resolve its names and bounds."""
    if not isinstance(free, Mapping) or not free or not all(isinstance(key, str) for key in free):
        raise ValueError(
            f'free must map at least one name to bounds, as in {{"delay": (0, 5)}}; got {free!r}.'
        )
    skeleton, arrays = split_arrays(model)
    if has_complex(arrays):
        _refuse_complex(model, free)

    # The cache holds a skeleton that is only equal to this one, so just its entries are taken.
    entries = _locate(skeleton, _array_types(arrays), tuple(free)).entries
    bounds = [_read_bounds(entry, free[entry.name]) for entry in entries]
    lowers, uppers = zip(*bounds, strict=True)
    return ResolvedFree(
        free=Free(skeleton, entries),
        arrays=arrays,
        lower=array_module(lowers).concatenate(lowers),
        upper=array_module(uppers).concatenate(uppers),
    )
