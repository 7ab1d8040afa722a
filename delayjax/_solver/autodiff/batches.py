"""Running a primitive's computation over the members of a batch.

`vmap` only records a *level*: which operands have a leading axis for it. How the members are run
is decided when the primitive is lowered, and the back end is known.
"""

import math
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
"""How to run the members. An accelerator takes all at once; see `_jax/loops.py`. Under `checkify`
they run in turn, and in no kernel."""

_DIRECTIONS_AT_ONCE = 16
_FIXED_MESHES_AT_ONCE = 32
_FEWEST_TO_VECTORISE = 128
"""A vectorised solve takes twice as long to compile, which a small batch would never repay."""
_MOST_NUMBERS_TO_VECTORISE = 2**17
"""Of steps times states. Beyond it, the members' buffers would take too much memory."""


def _in_chunks(
    member: Callable[[list[Array]], list[Array]], members: list[Array], most: int
) -> list[Array]:
    """`member` for all `members`, vectorised over at `most` so many at a time.

    Padding to whole chunks compiles the solver once, and not again for a remainder.
    """
    size = len(members[0])
    chunks = math.ceil(size / most)
    width = math.ceil(size / chunks)

    def chunked(array: Array) -> Array:
        padding = jnp.repeat(array[-1:], chunks * width - size, axis=0)
        return jnp.concatenate([array, padding]).reshape(chunks, width, *array.shape[1:])

    def unchunked(array: Array) -> Array:
        return array.reshape(chunks * width, *array.shape[2:])[:size]

    results = lax.map(jax.vmap(member), [chunked(array) for array in members])
    return [unchunked(result) for result in results]


def _over_members(function: Computation, mask: Mask, at_once: int | None) -> Computation:
    """`function` over the first axis of the marked operands, for `at_once` members at a time.

    None stands for all of them.
    """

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


def _members_at_once(style: Style, job: Job, mask: Mask, size: int, states: int) -> int | None:
    """How many members of a level to vectorise, or None for all."""
    if style == "accelerator":
        return None
    if style == "in turn":
        return 1

    shares_one_solution = not any(mask[: job.structure.num_leaves])
    if shares_one_solution:  # the members are directions of a derivative
        return _DIRECTIONS_AT_ONCE

    # Adaptive members take turns, since vectorised ones would all wait for the slowest.
    in_lockstep = job.scheme.steps is not None and not job.system.effects
    fits_in_memory = job.scheme.capacity * states <= _MOST_NUMBERS_TO_VECTORISE
    if in_lockstep and fits_in_memory and size >= _FEWEST_TO_VECTORISE:
        return _FIXED_MESHES_AT_ONCE
    return 1


def run_batch(
    computation: Computation, job: Job, levels: Levels, operands: Sequence[Array], style: Style
) -> list[Array]:
    """The computation's results for all members."""
    sizes, types = member_types(operands, levels)
    states = job.problem(types[: job.structure.num_leaves]).initial.size
    for mask, size in zip(reversed(levels), reversed(sizes), strict=True):  # from the inside out
        at_once = _members_at_once(style, job, mask, size, states)
        computation = _over_members(computation, mask, at_once)

    def on_one_device(*operands: Array) -> list[Array]:
        if style == "cpu":
            return as_one_kernel(partial(computation, *operands))
        return computation(*operands)

    if levels and not job.system.effects:
        outermost = levels[0]
        return split_over_devices(on_one_device, outermost, operands)
    return on_one_device(*operands)


def member_types(
    operands: Sequence[Array], levels: Levels
) -> tuple[tuple[int, ...], list[jax.ShapeDtypeStruct]]:
    """The sizes of the batch levels, and the operands' types without them."""
    shapes = [operand.shape for operand in operands]
    sizes = []
    for mask in levels:
        a_batched_shape = next(compress(shapes, mask))
        sizes.append(a_batched_shape[0])
        shapes = [
            shape[1:] if is_batched else shape
            for shape, is_batched in zip(shapes, mask, strict=True)
        ]

    types = [
        jax.ShapeDtypeStruct(shape, operand.dtype)
        for shape, operand in zip(shapes, operands, strict=True)
    ]
    return tuple(sizes), types
