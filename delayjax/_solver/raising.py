"""Turning a failed solve into an exception, whatever transformations surround it."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._jax import primitives, transforms
from .status import CODE, Code, error_for


def most_urgent(outcomes: Float[Array, "solves 7"]) -> Float[Array, "7"]:
    """The packed outcome that speaks for several.

    Bad input comes first; then a lack of steps, which a retry may cure; then any other failure.
    """
    codes = outcomes[:, CODE]
    just_below_bad_input = Code.BAD_DELAY - 0.5
    urgency = jnp.where(codes == int(Code.MAX_STEPS), just_below_bad_input, codes)
    is_chosen = jnp.arange(len(codes)) == jnp.argmax(urgency)
    # A sum, because an array that is sharded explicitly can't be indexed.
    return jnp.where(is_chosen[:, None], outcomes, 0).sum(axis=0)


def _worst_batch(args: Sequence[Array], axes: primitives.Axes) -> primitives.Batched:
    """Under `vmap`, all members get the most urgent outcome, which so has no batch axis."""
    (outcomes,) = args
    (axis,) = axes
    worst = most_urgent(jnp.moveaxis(outcomes, axis or 0, 0))
    return _worst_p.bind(worst), [None]  # bound again, for any `vmap` further out


_worst_p = primitives.define_primitive(
    "worst_outcome", run=lambda x: [x], shapes=lambda x: [x], batch=_worst_batch
)


def worst_outcome(outcome: Array) -> Array:
    """The outcome that speaks for all members of any surrounding `vmap`."""
    if not transforms.is_traced(outcome):
        return outcome
    (worst,) = _worst_p.bind(lax.stop_gradient(outcome))
    return worst


def _raise(outcome: Array) -> None:
    raise error_for(np.asarray(outcome))


def raise_when_run(outcome: Array, results: PyTree[Array]) -> PyTree[Array]:
    """`results`, made to depend on a check that raises in compiled code if the solve failed."""
    one = jnp.ones((), outcome.dtype)

    def fail() -> Array:
        return jax.pure_callback(_raise, jax.ShapeDtypeStruct((), one.dtype), outcome)

    # As a factor, the check stays in the program even when only a gradient is used.
    gate = lax.cond(outcome[CODE] == Code.OK, lambda: one, fail)
    return jax.tree.map(lambda result: result * gate.astype(result.dtype), results)
