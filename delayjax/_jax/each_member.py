"""A map over members whose form suits the back end: a loop on a CPU, and `vmap` elsewhere.

The members of a vectorised loop all wait for the slowest. That is cheap on an accelerator, which
has lanes to spare, but not on a CPU. The choice is made when the program is lowered.

The primitive's operands are the mask `real`, then `n_shared` arrays that all members share, and
then those with the members on their first axis. Its `jaxpr` takes the shared arrays and one member.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr
from jaxtyping import Array, Bool, PyTree

from .jaxprs import rebuild, types_of
from .primitives import ArrayType, Axes, Batched, define_primitive


def _member_function(jaxpr: Jaxpr, shared: Sequence[Array]) -> Callable[..., list[Array]]:
    return lambda member: eval_jaxpr(jaxpr, [], *shared, *member)


def _at_once(real: Array, *args: Array, jaxpr: Jaxpr, n_shared: int) -> list[Array]:
    run_member = _member_function(jaxpr, args[:n_shared])
    return jax.vmap(run_member)(args[n_shared:])


def _in_turn(real: Array, *args: Array, jaxpr: Jaxpr, n_shared: int) -> list[Array]:
    run_member = _member_function(jaxpr, args[:n_shared])

    def blank(_: object) -> list[Array]:
        return [jnp.zeros(out.shape, out.dtype) for out in types_of(jaxpr.outvars)]

    def run_if_real(item: tuple[Array, Sequence[Array]]) -> list[Array]:
        is_real, member = item
        return lax.cond(is_real, run_member, blank, member)

    return lax.map(run_if_real, (real, args[n_shared:]))


def _types(real: Array, *_: Array, jaxpr: Jaxpr, n_shared: int) -> list[ArrayType]:
    return [ArrayType(real.shape + out.shape, out.dtype) for out in types_of(jaxpr.outvars)]


def _batch(args: Sequence[Array], axes: Axes, *, jaxpr: Jaxpr, n_shared: int) -> Batched:
    """The members stay outermost, and each becomes a batch."""
    real, *operands = args
    _, *operand_axes = axes
    shared = operands[:n_shared]

    members = []
    in_axes = operand_axes[:n_shared]
    for array, axis in zip(operands[n_shared:], operand_axes[n_shared:], strict=True):
        if axis is None:
            members.append(array)
            in_axes.append(None)
        else:
            members.append(jnp.moveaxis(array, axis, 1))
            in_axes.append(0)  # once the members' axis is gone

    batched = jax.vmap(partial(eval_jaxpr, jaxpr, []), tuple(in_axes))
    results = each_member(lambda member: batched(*shared, *member), members, real)
    return results, [1] * len(results)


_each_member_p = define_primitive(
    "each_member",
    run=_at_once,
    run_on_cpu=_in_turn,
    run_checked=_in_turn,
    shapes=_types,
    effects=lambda jaxpr, n_shared: jaxpr.effects,
    batch=_batch,
)


def each_member(
    function: Callable[[PyTree], PyTree], members: PyTree, real: Bool[Array, " members"]
) -> PyTree:
    """`function` on each member of the first axis. It has no derivative.

    Members not marked `real` are padding, and their results mean nothing.
    """
    one = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), members)
    closed, types = jax.make_jaxpr(function, return_shape=True)(one)

    # The arrays that the function closes over become operands, which all members share.
    inner = closed.jaxpr
    shared = closed.consts
    jaxpr = rebuild(inner, [*inner.constvars, *inner.invars], inner.outvars, inner.eqns)

    operands = lax.stop_gradient([real, *shared, *jax.tree.leaves(members)])
    results = _each_member_p.bind(*map(jnp.asarray, operands), jaxpr=jaxpr, n_shared=len(shared))
    return jax.tree.unflatten(jax.tree.structure(types), results)
