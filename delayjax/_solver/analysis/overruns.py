"""Finding constant indices that lie outside their array, which JAX clips without a word."""

import operator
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
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


# The operations with which jax.numpy turns an index into the operand of a slice or a gather.
_INDEX_ARITHMETIC: dict[str, Callable[..., Known]] = {
    "lt": lambda a, b, **_: operator.lt(a, b),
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
    is_index = not is_traced(value) and np.dtype(getattr(value, "dtype", type(value))).kind in "biu"
    return np.asarray(value) if is_index else None


def _misses(index: Known, axis: int, shape: tuple[int, ...], reads: bool) -> Iterator[Overrun]:
    """By now a negative index has had the length added to it."""
    if index is not None:
        for entry in map(int, index[(index < 0) | (index >= max(shape[axis], 1))][:1]):
            written = entry if entry >= 0 else entry - shape[axis]
            yield Overrun(written, shape, reads and index.size == 1)


def _overruns_of(equation: JaxprEqn, values: Sequence[Known]) -> Iterator[Overrun]:
    name = equation.primitive.name
    params = equation.params
    if not name.startswith(("dynamic_slice", "gather", "scatter")):
        return
    shape = equation.invars[0].aval.shape  # pyright: ignore[reportAttributeAccessIssue]
    if name == "dynamic_slice":
        for axis, index in enumerate(values[1:]):
            yield from _misses(index, axis, shape, reads=True)
        return
    reads = name == "gather"
    numbers = params["dimension_numbers"]
    indices = values[1]
    if indices is not None and params["mode"] in (_PLAIN_READ if reads else _PLAIN_WRITE):
        axes = numbers.start_index_map if reads else numbers.scatter_dims_to_operand_dims
        for column, axis in enumerate(axes):
            yield from _misses(indices[..., column], axis, shape, reads)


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
