"""Running a primitive's computation over the members of a batch.

`vmap` only records a *level*: which operands have a leading axis for it. How the members are run
is decided when the primitive is lowered, and the back end is known.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._jax.arrays import merge
from ..._jax.kernels import as_one_kernel
from ..._jax.shards import split_over_devices
from .single import Job, Mask

Levels = tuple[Mask, ...]
"""For each level of batching, outermost first, which operands have an axis for it."""
Computation = Callable[..., list[Array]]

Style = Literal["accelerator", "cpu", "in turn"]
"""How to run the members. An accelerator takes all at once; see `_jax/loops.py`."""

_DIRECTIONS_AT_ONCE = 16
_FIXED_MESHES_AT_ONCE = 32
_FEWEST_TO_VECTORISE = 128
"""A vectorised solve takes twice as long to compile, which a small batch would never repay."""
_MOST_NUMBERS_TO_VECTORISE = 2**17
"""Of steps times states. Beyond it, the members' buffers would take too much memory."""


def _in_chunks(
    member: Callable[[list[Array]], list[Array]], members: list[Array], most: int
) -> list[Array]:
    """Padding to whole chunks compiles the solver once, and not again for a remainder."""
    size = len(members[0])
    chunks = -(-size // most)
    width = -(-size // chunks)

    def chunked(array: Array) -> Array:
        padding = jnp.repeat(array[-1:], chunks * width - size, axis=0)
        return jnp.concatenate([array, padding]).reshape(chunks, width, *array.shape[1:])

    results = lax.map(jax.vmap(member), [chunked(array) for array in members])
    return [result.reshape(chunks * width, *result.shape[2:])[:size] for result in results]


def _over_members(function: Computation, mask: Mask, at_once: int | None) -> Computation:
    """`function` over the first axis of the marked operands; None vectorises all members."""

    def over_members(*operands: Array) -> list[Array]:
        def member(marked: list[Array]) -> list[Array]:
            return function(*merge(operands, mask, marked))

        members = list(compress(operands, mask))
        size = len(members[0])
        if at_once is None or 1 < size <= at_once:
            return jax.vmap(member)(members)
        if at_once == 1 or size <= 1:
            return lax.map(member, members)
        return _in_chunks(member, members, at_once)

    return over_members


def _at_once_on_a_cpu(job: Job, mask: Mask, size: int, states: int) -> int:
    """Adaptive members take turns, since vectorised ones would all wait for the slowest."""
    if not any(mask[: job.structure.num_leaves]):  # they are directions along one solution
        return _DIRECTIONS_AT_ONCE
    in_step = job.scheme.steps is not None and not job.system.effects
    fits = job.scheme.capacity * states <= _MOST_NUMBERS_TO_VECTORISE
    return _FIXED_MESHES_AT_ONCE if in_step and fits and size >= _FEWEST_TO_VECTORISE else 1


def run_batch(
    computation: Computation, job: Job, levels: Levels, operands: Sequence[Array], style: Style
) -> list[Array]:
    """The computation's results for all members."""
    sizes, types = member_types(operands, levels)
    states = job.problem(types[: job.structure.num_leaves]).initial.size
    for mask, size in zip(reversed(levels), reversed(sizes), strict=True):
        on_a_cpu = _at_once_on_a_cpu(job, mask, size, states)
        at_once = {"accelerator": None, "cpu": on_a_cpu, "in turn": 1}[style]
        computation = _over_members(computation, mask, at_once)

    def on_one_device(*operands: Array) -> list[Array]:
        whole = partial(computation, *operands)
        return as_one_kernel(whole) if style == "cpu" else whole()

    if levels and not job.system.effects:
        return split_over_devices(on_one_device, levels[0], operands)
    return on_one_device(*operands)


def member_types(
    operands: Sequence[Array], levels: Levels
) -> tuple[tuple[int, ...], list[jax.ShapeDtypeStruct]]:
    """The sizes of the batch levels, and the operands' types without them."""
    shapes = [operand.shape for operand in operands]
    batch = []
    for mask in levels:
        batch.append(next(compress(shapes, mask))[0])
        shapes = [shape[1:] if m else shape for shape, m in zip(shapes, mask, strict=True)]
    types = [jax.ShapeDtypeStruct(s, x.dtype) for s, x in zip(shapes, operands, strict=True)]
    return tuple(batch), types
