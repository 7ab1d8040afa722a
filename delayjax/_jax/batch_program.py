"""A compiled function of a few members, for a loop on the host to call again and again.

`map_members` takes any number of members to any hardware, and spends far longer on arranging that
than a small solve takes. A `BatchProgram` is looked up once, and runs on the default device.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .kernels import fused, on_calling_thread, outside_kernels
from .programs import compiled
from .rows import put, take
from .trees import Structure

MemberFunction = Callable[[PyTree, PyTree], PyTree]
"""Takes what all members share, and one member. It is hashed to find its compiled code."""


def update_members(
    function: Callable[[Array], PyTree[Array]], due: Bool[Array, " members"], results: PyTree[Array]
) -> PyTree[Array]:
    """`results`, with `function(k)` in the place of each member k that is `due`.

    The others cost nothing, not even a turn of the loop.
    """
    numbers = jnp.arange(due.size, dtype=jnp.int32)
    count = np.int32(due.size)

    def next_after(k: Array) -> Array:
        return jnp.min(jnp.where(due & (numbers > k), numbers, count))

    def unfinished(state: tuple[Array, PyTree[Array]]) -> Array:
        k, _ = state
        return k < count

    def visit(state: tuple[Array, PyTree[Array]]) -> tuple[Array, PyTree[Array]]:
        k, results = state
        results = jax.tree.map(lambda table, row: put(table, k, row), results, function(k))
        return next_after(k), results

    first = next_after(jnp.int32(-1))
    _, results = lax.while_loop(unfinished, visit, (first, results))
    return results


def member_at(members: PyTree[Array], k: Array) -> PyTree[Array]:
    """Member k of a batch, in a form that fits in a kernel."""
    return jax.tree.map(lambda leaf: take(leaf, k), members)


def _without_hand_over(results: PyTree[Array]) -> PyTree[Array]:
    """`on_calling_thread` copies its argument, so it gets the smallest array of floats."""
    leaves, structure = jax.tree.flatten(results)
    floats = [k for k, leaf in enumerate(leaves) if leaf.size and leaf.dtype.kind == "f"]
    smallest = min(floats, key=lambda k: leaves[k].size)
    leaves[smallest] = on_calling_thread(leaves[smallest])
    return jax.tree.unflatten(structure, leaves)


def _batch(
    function: MemberFunction,
    structure: Structure,
    is_small: bool,
    shared_leaves: list[Array],
    members: PyTree[Array],
    wanted: Bool[Array, " members"],
) -> PyTree[Array]:
    shared = jax.tree.unflatten(structure, shared_leaves)

    @jax.jit  # so that finding the results' types and running the loop share one trace
    def of_member(k: Array) -> PyTree[Array]:
        # XLA would merge a loop over large kernels into one, which it compiles more slowly.
        k = k if is_small else outside_kernels(k)
        return function(shared, member_at(members, k))

    def blank(result: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros((wanted.size, *result.shape), result.dtype)

    def of_all() -> PyTree[Array]:
        blanks = jax.tree.map(blank, jax.eval_shape(of_member, jnp.int32(0)))
        return update_members(of_member, wanted, blanks)

    return _without_hand_over(fused(of_all) if is_small else of_all())


class BatchProgram:
    """`function(shared, member)` for each wanted member of a batch; zeros for the others.

    Each size of batch is compiled anew, so a caller keeps to one size.

    Args:
        function: What to compile.
        shared: Its first argument. Static fields in it count as a part of the function.
        is_small: Whether the function is a few small operations. Those run much faster as one
            kernel, with the loop over the members.
    """

    def __init__(self, function: MemberFunction, shared: PyTree, is_small: bool = False) -> None:
        leaves, structure = jax.tree.flatten(shared)
        self._run = partial(compiled(_batch, function, structure, is_small), leaves)

    def __call__(self, members: PyTree, wanted: Bool[np.ndarray, " members"]) -> PyTree[Array]:
        return self._run(members, wanted)
