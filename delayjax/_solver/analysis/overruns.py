"""Finding constant indices that lie outside their array, which JAX clips without a word."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from ..._jax.jaxprs import Atom, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from ..._jax.transforms import is_traced

Known = np.ndarray | None
"""The value of a variable, if it is made of constant integers alone."""


class Overrun(NamedTuple):
    """An index as the user wrote it, and the shape of the array that it misses."""

    entry: int
    shape: tuple[int, ...]
    is_single_read: bool
    """If not, it is one of an array of indices or a write, where clipping may be intended."""


def _broadcast(x: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: object) -> Known:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    aligned = x.reshape([sizes.get(axis, 1) for axis in range(len(shape))])
    return np.broadcast_to(aligned, shape)


# The operations with which jax.numpy turns an index into the operand of a slice or a gather.
_INDEX_ARITHMETIC: dict[str, Callable[..., Known]] = {
    "lt": lambda a, b, **_: a < b,
    "add": lambda a, b, **_: a + b,
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases),
    "convert_element_type": lambda a, *, new_dtype, **_: a.astype(new_dtype),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "device_put": lambda a, *_, **__: a,
}
_PLAIN_READ = (GatherScatterMode.PROMISE_IN_BOUNDS, None)
_PLAIN_WRITE = (GatherScatterMode.FILL_OR_DROP, None)
"""The modes of plain indexing. One that the user chose, such as "clip", says what is meant."""


def _as_known(value: object) -> Known:
    if is_traced(value):
        return None
    dtype = np.dtype(getattr(value, "dtype", type(value)))
    is_integer_or_bool = dtype.kind in "biu"
    return np.asarray(value) if is_integer_or_bool else None


def _first_overrun(
    index: Known, axis: int, shape: tuple[int, ...], is_read: bool
) -> Iterator[Overrun]:
    """The first of these indices that lies outside the axis, if any does."""
    if index is None:
        return
    outside = index[(index < 0) | (index >= max(shape[axis], 1))]
    if outside.size:
        entry = int(outside[0])
        # By now JAX has added the length to a negative index.
        as_written = entry if entry >= 0 else entry - shape[axis]
        yield Overrun(as_written, shape, is_single_read=is_read and index.size == 1)


def _overruns_of(equation: JaxprEqn, operands: Sequence[Known]) -> Iterator[Overrun]:
    name = equation.primitive.name
    if not name.startswith(("dynamic_slice", "gather", "scatter")):
        return
    shape = equation.invars[0].aval.shape  # pyright: ignore[reportAttributeAccessIssue]
    if name == "dynamic_slice":
        for axis, start in enumerate(operands[1:]):
            yield from _first_overrun(start, axis, shape, is_read=True)
        return

    is_read = name == "gather"
    indices = operands[1]
    plain_modes = _PLAIN_READ if is_read else _PLAIN_WRITE
    if indices is None or equation.params["mode"] not in plain_modes:
        return
    numbers = equation.params["dimension_numbers"]
    axes = numbers.start_index_map if is_read else numbers.scatter_dims_to_operand_dims
    for column, axis in enumerate(axes):
        yield from _first_overrun(indices[..., column], axis, shape, is_read)


def find_overruns(jaxpr: Jaxpr, constants: Sequence[object] = ()) -> Iterator[Overrun]:
    """The overruns of a jaxpr, those in its loops, branches and calls included."""
    known: dict[Var, Known] = dict(zip(jaxpr.constvars, map(_as_known, constants), strict=False))

    def value_of(atom: Atom) -> Known:
        return _as_known(atom.val) if isinstance(atom, Literal) else known.get(atom)

    for equation in jaxpr.eqns:
        values = [value_of(atom) for atom in equation.invars]
        rule = _INDEX_ARITHMETIC.get(equation.primitive.name)
        if rule and all(value is not None for value in values):
            known[equation.outvars[0]] = _as_known(rule(*values, **equation.params))
        yield from _overruns_of(equation, values)
        for inner in jaxprs_in_params(equation.params):
            yield from find_overruns(inner)
