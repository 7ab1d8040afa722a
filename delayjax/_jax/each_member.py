"""A map over members whose form suits the back end: a loop on a CPU, and `vmap` elsewhere.

The members of a vectorised loop all wait for the slowest. That is cheap on an accelerator, which
has lanes to spare, but not on a CPU. The choice is made when the program is lowered.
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


def _at_once(real: Array, *args: Array, jaxpr: Jaxpr, shared: int) -> list[Array]:
    return jax.vmap(_member_function(jaxpr, args[:shared]))(args[shared:])


def _in_turn(real: Array, *args: Array, jaxpr: Jaxpr, shared: int) -> list[Array]:
    one = _member_function(jaxpr, args[:shared])

    def blank(_: object) -> list[Array]:
        return [jnp.zeros(out.shape, out.dtype) for out in types_of(jaxpr.outvars)]

    return lax.map(lambda item: lax.cond(item[0], one, blank, item[1]), (real, args[shared:]))


def _types(real: Array, *_: Array, jaxpr: Jaxpr, shared: int) -> list[ArrayType]:
    return [ArrayType(real.shape + out.shape, out.dtype) for out in types_of(jaxpr.outvars)]


def _batch(args: Sequence[Array], axes: Axes, *, jaxpr: Jaxpr, shared: int) -> Batched:
    """The members stay outermost, and each becomes a batch."""
    real, *operands = args
    pairs = list(zip(operands, axes[1:], strict=True))[shared:]
    members = [x if axis is None else jnp.moveaxis(x, axis, 1) for x, axis in pairs]
    in_axes = (*axes[1 : 1 + shared], *(None if axis is None else 0 for _, axis in pairs))
    batched = jax.vmap(partial(eval_jaxpr, jaxpr, []), in_axes)
    results = each_member(lambda member: batched(*operands[:shared], *member), members, real)
    return results, [1] * len(results)


_each_member_p = define_primitive(
    "each_member",
    run=_at_once,
    run_on_cpu=_in_turn,
    run_checked=_in_turn,
    shapes=_types,
    effects=lambda jaxpr, shared: jaxpr.effects,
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
    inner = closed.jaxpr
    shared = closed.consts
    jaxpr = rebuild(inner, [*inner.constvars, *inner.invars], inner.outvars, inner.eqns)
    operands = lax.stop_gradient([real, *shared, *jax.tree.leaves(members)])
    results = _each_member_p.bind(*map(jnp.asarray, operands), jaxpr=jaxpr, shared=len(shared))
    return jax.tree.unflatten(jax.tree.structure(types), results)
