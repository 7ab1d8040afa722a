"""`map_members`: running one function on many members, on whatever hardware there is.

Members go to the compiled code in chunks of one size, so one compilation serves any number. A CPU
gets small chunks from a thread for each core. An accelerator gets chunks as large as its memory
allows. Several devices each get a share of every chunk.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .arrays import join_members, padded_size
from .devices import Device, check_same_everywhere, chosen_cores, chosen_devices, is_distributed
from .each_member import each_member
from .garbage import without_collection
from .memory import estimate_bytes, usable_bytes
from .programs import jit_with_static
from .threads import share_out
from .transforms import is_untransformed

Member = Callable[[PyTree, PyTree], PyTree]
"""Takes what all members share and one member. It is hashed to find its compiled code."""
Done = Callable[[int], object]
"""Is told how many more members are finished."""

_CPU_CHUNK = 32
_CPU_CHUNK_AMONG_DEVICES = 8
_SMALLEST_CHUNK = 512
_LARGEST_CHUNK = 2**15
"""On an accelerator. Padding costs little there, and all stages of a search fit the smallest."""
_SPLIT = PartitionSpec("members")
_WHOLE = PartitionSpec()


def _count(members: PyTree) -> int:
    return len(jax.tree.leaves(members)[0])


@jit_with_static(1)
def _one_member(function: Member, shared: PyTree, member: PyTree) -> PyTree:
    """A `jit` of its own, so that chunks of all sizes share one trace."""
    return function(shared, member)


@jit_with_static(1)
def _map_chunk(function: Member, shared: PyTree, members: PyTree, real: PyTree) -> PyTree:
    """The results of one chunk. Members that aren't marked `real` are padding."""
    return each_member(partial(_one_member, function, shared), members, real)


@jit_with_static(2)
def _map_shards(
    function: Member, mesh: Mesh, shared: PyTree, members: PyTree, real: PyTree
) -> PyTree:
    mapped = jax.shard_map(
        partial(_map_chunk, function),
        mesh=mesh,
        in_specs=(_WHOLE, _SPLIT, _SPLIT),
        out_specs=_SPLIT,
        check_vma=False,
    )
    results = mapped(shared, members, real)

    # A process can read only its own devices, so with several processes each gets all results.
    spec = _WHOLE if is_distributed(list(mesh.devices)) else _SPLIT
    return lax.with_sharding_constraint(results, NamedSharding(mesh, spec))


def _map_over_devices(
    function: Member, mesh: Mesh, shared: PyTree, members: PyTree, real: PyTree
) -> PyTree:
    """`_map_chunk` with a share of the members on each device, and all results in every process."""

    def place(spec: PartitionSpec, array: Array) -> Array:
        values = np.asarray(array)
        sharding = NamedSharding(mesh, spec)
        return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)

    shared = jax.tree.map(partial(place, _WHOLE), shared)
    members = jax.tree.map(partial(place, _SPLIT), members)
    real = place(_SPLIT, real)
    return _map_shards(function, mesh, shared, members, real)


def _run_part(
    run: Callable[..., PyTree], members: PyTree, slots: np.ndarray, part: range
) -> PyTree:
    """The results of some members. `slots` says which of them each place in the chunk takes."""
    index = np.minimum(part.start + slots, part.stop - 1)  # the last member serves as padding
    chunk = jax.tree.map(lambda array: array[index], members)
    is_real = slots < len(part)
    results = run(chunk, is_real)

    places = np.argsort(slots)[: len(part)]
    return jax.tree.map(lambda array: np.asarray(array)[places], results)


def _chunk_for_memory(
    run_one: Callable[..., PyTree], members: PyTree, devices: Sequence[Device]
) -> int:
    """A power of two, so that studies of about one size share their compiled code."""
    per_device = math.ceil(_count(members) / len(devices))
    wanted = min(padded_size(per_device, least=_SMALLEST_CHUNK), _LARGEST_CHUNK)

    first_member = jax.tree.map(lambda array: array[0], members)
    bytes_per_member = estimate_bytes(jax.make_jaxpr(run_one)(first_member).jaxpr)
    capacity = max(usable_bytes(devices) // max(bytes_per_member, 1), 1)
    largest_power_of_two = 1 << (capacity.bit_length() - 1)
    return min(wanted, largest_power_of_two)


def _is_cpu(device: Device) -> bool:
    return device.platform == "cpu"


def runs_on_one_cpu() -> bool:
    """Whether members go to this process's default device, and that is a CPU."""
    devices = chosen_devices()
    return devices == (jax.local_devices()[0],) and _is_cpu(devices[0])


def _in_chunks(
    function: Member, shared: PyTree, members: PyTree, chunk: int | None, done: Done
) -> list[PyTree]:
    """The results of consecutive parts of the members."""
    size = _count(members)
    devices = chosen_devices()
    run = partial(_map_chunk, function, shared)
    if devices != (jax.local_devices()[0],):
        mesh = Mesh(np.array(devices), ("members",))
        run = partial(_map_over_devices, function, mesh, shared)
    if is_distributed(devices):
        check_same_everywhere((shared, members))

    if not _is_cpu(devices[0]):
        chunk = _chunk_for_memory(partial(_one_member, function, shared), members, devices)
    elif len(devices) == 1:
        slots = np.arange(chunk or _CPU_CHUNK)
        run_part = partial(_run_part, run, members, slots)
        return share_out(run_part, size, most=slots.size, cores=chosen_cores(), done=done)

    # Members are dealt out in turn, so that a chunk that isn't full still uses every device.
    per_device = chunk or _CPU_CHUNK_AMONG_DEVICES
    slots = np.arange(per_device * len(devices))
    slots = slots.reshape(per_device, len(devices)).T.ravel()
    parts = []
    for first in range(0, size, slots.size):
        part = range(first, min(first + slots.size, size))
        parts.append(_run_part(run, members, slots, part))
        done(len(part))
    return parts


def map_members(
    function: Member,
    shared: PyTree,
    members: PyTree,
    chunk: int | None = None,
    done: Done = lambda _: None,
) -> PyTree:
    """`function(shared, member)` for each member on the first axis of a pytree, stacked.

    `chunk` is the most members that a CPU takes at a time. Outside a transformation the results
    are NumPy arrays.
    """
    if not is_untransformed():
        all_real = np.ones(_count(members), bool)
        return _map_chunk(function, shared, members, all_real)

    with without_collection():
        parts = _in_chunks(function, shared, jax.tree.map(np.asarray, members), chunk, done)
    return parts[0] if len(parts) == 1 else join_members(parts)
