"""Working inside `shard_map`, and with sharded arrays.

JAX records in an array's type how it is spread over a mesh of devices, and then demands that loops
and branches keep those types. A delay solver has many loops and no communication, so its programs
are traced without such types, and get them back at the end.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AbstractMesh, ManualAxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .primitives import (
    ONE_DEVICE,
    ArrayType,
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


def _retype(x: Array, old: _Placement, new: _Placement) -> Array:
    """The same numbers, under another type."""
    return _retype_p.bind(x, old=old, new=new)[0]


def _retyped(x: ArrayType, old: _Placement, new: _Placement) -> list[ArrayType]:
    sharding = NamedSharding(new.mesh, PartitionSpec())
    return [x.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=new.varying))]


def _retype_jvp(args: Sequence[Array], dots: Sequence[Tangent], **ends: _Placement) -> WithTangents:
    value = _retype(args[0], **ends)
    (dot,) = dots
    return [value], [zero_tangent(value) if isinstance(dot, Zero) else _retype(dot, **ends)]


_retype_p = define_primitive(
    "retype",
    run=lambda x, old, new: [x],
    shapes=_retyped,
    batch=lambda args, axes, old, new: ([_retype(args[0], old, new)], axes),
    jvp=_retype_jvp,
    transpose=lambda bars, _, old, new: [_retype(instantiate_zeros(bars[0]), new, old)],
)


def _varying_axes(x: Array) -> frozenset[str]:
    return jax.typeof(x).manual_axis_type.varying


def _as_if_on_one_device(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Within `shard_map`, every result varies over all axes over which any argument does."""
    leaves = jax.tree.leaves(args)
    placed = _Placement(_mesh_of(leaves), frozenset().union(*map(_varying_axes, leaves)))

    def untyped(x: Array) -> Array:
        # The cast makes reverse mode sum the gradient of an argument that the devices share.
        missing = tuple(sorted(placed.varying - _varying_axes(x)))
        return _retype(lax.pcast(x, missing, to="varying") if missing else x, placed, _Placement())

    args = jax.tree.map(untyped, args)
    with jax.sharding.use_abstract_mesh(_NO_MESH):
        results = jax.tree.map(jnp.asarray, function(*args))
    return jax.tree.map(lambda x: _retype(x, _Placement(), placed), results)


def _mesh_of(arrays: Sequence[Array]) -> AbstractMesh:
    """The mesh in force, or else the one that the arrays lie on. It may be empty."""
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def without_mesh_types(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`, for a function that never communicates. Call it under `jit`."""
    leaves = jax.tree.leaves(args)
    mesh = _mesh_of(leaves)
    local = function
    if any(map(_varying_axes, leaves)):
        local = partial(_as_if_on_one_device, function)
    if not mesh.explicit_axes:
        return local(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        whole = PartitionSpec()
        return jax.sharding.auto_axes(local, axes=mesh.explicit_axes, out_sharding=whole)(*args)


def split_over_devices(
    function: Callable[..., list[Array]], batched: Sequence[bool], operands: Sequence[Array]
) -> list[Array]:
    """`function`, with each device taking a share of the batch.

    Call it while lowering. The marked operands and all results have the batch on their first axis.
    Left to itself, the compiler would run a loop over members in full on every device.
    """
    size = next(len(x) for x, marked in zip(operands, batched, strict=True) if marked)
    partitions = current_partitions()
    if partitions.devices == 1 or partitions.within_shard_map or not size:
        return function(*operands)
    mesh = _mesh_of(operands)
    extra = -size % partitions.devices
    if mesh.size != partitions.devices:
        mesh = AbstractMesh((partitions.devices,), ("members",))
    padded = [
        jnp.concatenate([x, jnp.repeat(x[-1:], extra, axis=0)]) if marked and extra else x
        for x, marked in zip(operands, batched, strict=True)
    ]
    split = PartitionSpec(mesh.axis_names)
    specs = tuple(split if marked else PartitionSpec() for marked in batched)
    local = with_partitions(ONE_DEVICE)(partial(_as_if_on_one_device, function))
    mapped = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return [result[:size] for result in mapped(*padded)]
