"""Working inside `shard_map`, and with sharded arrays.

JAX records in an array's type how it is spread over a mesh of devices, and then demands that loops
and branches keep those types. A delay solver has many loops and no communication, so its programs
are traced without such types, and get them back at the end.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AbstractMesh, ManualAxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .primitives import (
    ONE_DEVICE,
    ArrayType,
    Axes,
    Batched,
    Tangent,
    WithTangents,
    Zero,
    current_partitions,
    define_primitive,
    instantiate_zeros,
    with_partitions,
    zero_tangent,
)

_NO_MESH = AbstractMesh((), ())


class _Placement(NamedTuple):
    """What an array's type says of the devices."""

    mesh: AbstractMesh = _NO_MESH
    varying: frozenset[str] = frozenset()
    """Within `shard_map`, the axes along which devices hold different values."""


_UNPLACED = _Placement()


def _retype(x: Array, old: _Placement, new: _Placement) -> Array:
    """The same numbers, under another type."""
    (retyped,) = _retype_p.bind(x, old=old, new=new)
    return retyped


def _retype_shapes(x: ArrayType, old: _Placement, new: _Placement) -> list[ArrayType]:
    sharding = NamedSharding(new.mesh, PartitionSpec())
    return [x.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=new.varying))]


def _retype_batch(args: Sequence[Array], axes: Axes, old: _Placement, new: _Placement) -> Batched:
    (x,) = args
    return [_retype(x, old, new)], axes


def _retype_jvp(
    args: Sequence[Array], tangents: Sequence[Tangent], old: _Placement, new: _Placement
) -> WithTangents:
    (x,) = args
    (tangent,) = tangents
    value = _retype(x, old, new)
    if isinstance(tangent, Zero):
        return [value], [zero_tangent(value)]
    return [value], [_retype(tangent, old, new)]


def _retype_transpose(
    bars: Sequence[Tangent], _x: Array, old: _Placement, new: _Placement
) -> list[Array]:
    (bar,) = bars
    return [_retype(instantiate_zeros(bar), old=new, new=old)]


_retype_p = define_primitive(
    "retype",
    run=lambda x, old, new: [x],
    shapes=_retype_shapes,
    batch=_retype_batch,
    jvp=_retype_jvp,
    transpose=_retype_transpose,
)


def _varying_axes(x: Array) -> frozenset[str]:
    return jax.typeof(x).manual_axis_type.varying


def _as_if_on_one_device(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)` within `shard_map`, traced without the types that it gives to arrays.

    Every result counts as varying over all axes over which any argument does.
    """
    leaves = jax.tree.leaves(args)
    varying = frozenset().union(*map(_varying_axes, leaves))
    placed = _Placement(_mesh_of(leaves), varying)

    def unplace(x: Array) -> Array:
        missing = tuple(sorted(varying - _varying_axes(x)))
        if missing:
            # The cast makes reverse mode sum the gradient of an argument that the devices share.
            x = lax.pcast(x, missing, to="varying")
        return _retype(x, placed, _UNPLACED)

    args = jax.tree.map(unplace, args)
    with jax.sharding.use_abstract_mesh(_NO_MESH):
        results = jax.tree.map(jnp.asarray, function(*args))
    return jax.tree.map(lambda x: _retype(x, _UNPLACED, placed), results)


def _mesh_of(arrays: Sequence[Array]) -> AbstractMesh:
    """The mesh in force, or else the one that the arrays lie on. It may be empty."""
    in_force = jax.sharding.get_abstract_mesh()
    if not in_force.empty:
        return in_force
    for array in arrays:
        mesh = jax.typeof(array).sharding.mesh
        if not mesh.empty:
            return mesh
    return in_force


def without_mesh_types(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`, for a function that never communicates. Call it under `jit`."""
    leaves = jax.tree.leaves(args)
    if any(map(_varying_axes, leaves)):
        function = partial(_as_if_on_one_device, function)

    mesh = _mesh_of(leaves)
    if not mesh.explicit_axes:
        return function(*args)

    # A mesh's explicit axes show in the types too, and its automatic ones don't.
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(
            function, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
        )
        return automatic(*args)


def _with_last_repeated(batch: Array, copies: int) -> Array:
    if copies == 0:
        return batch
    return jnp.concatenate([batch, jnp.repeat(batch[-1:], copies, axis=0)])


def split_over_devices(
    function: Callable[..., list[Array]], batched: Sequence[bool], operands: Sequence[Array]
) -> list[Array]:
    """`function`, with each device taking a share of the batch.

    Call it while lowering. The marked operands and all results have the batch on their first axis.
    Left to itself, the compiler would run a loop over members in full on every device.
    """
    size = len(next(compress(operands, batched)))
    partitions = current_partitions()
    if partitions.devices == 1 or partitions.within_shard_map or size == 0:
        return function(*operands)

    mesh = _mesh_of(operands)
    if mesh.size != partitions.devices:
        mesh = AbstractMesh((partitions.devices,), ("members",))
    split = PartitionSpec(mesh.axis_names)
    shared = PartitionSpec()
    specs = tuple(split if is_batched else shared for is_batched in batched)

    padding = -size % partitions.devices  # so that all devices get equally many
    padded = [
        _with_last_repeated(operand, padding) if is_batched else operand
        for operand, is_batched in zip(operands, batched, strict=True)
    ]

    def on_each_device(*shares: Array) -> list[Array]:
        with with_partitions(ONE_DEVICE):
            return _as_if_on_one_device(function, *shares)

    mapped = jax.shard_map(
        on_each_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
    )
    return [result[:size] for result in mapped(*padded)]
