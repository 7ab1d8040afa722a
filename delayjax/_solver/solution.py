"""`Solution`, the result of `solve`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._jax.arrays import as_floats, padded_size
from .._jax.transforms import is_traced
from .._jax.trees import Skeleton
from .._model.model import Model
from .dispatch import Request, run
from .kept import KeptSteps
from .long_runs import integrate_in_bounded_memory
from .options import Options
from .problem.flatten import flatten_model
from .problem.tolerances import TolerancePair
from .status import Code, Outcome, Status


@dataclasses.dataclass(unsafe_hash=True, slots=True)
class Recipe:
    """The static part of what it takes to solve again."""

    skeleton: Skeleton
    options: Options
    throw: bool
    capacity_retries: int = dataclasses.field(compare=False)
    """How far the capacity had to grow. Solutions that differ in this can still be stacked."""
    kept: KeptSteps | None = dataclasses.field(compare=False)
    """Stacked solutions have that of the first, which is why it names its own outcome."""


def _states_at(
    model: Model,
    options: Options,
    t: Array,
    ts: Array,
    tolerances: TolerancePair,
    key: Array | None,
) -> tuple[PyTree[Array], Array]:
    """The states at `t`, on the mesh of a solve for the output times `ts`."""
    system, problem, states, _ = flatten_model(model, t, *tolerances, end=jnp.max(ts), key=key)
    samples, outcome, _ = integrate_in_bounded_memory(system, problem, options, allow_history=True)
    return states.unflatten(samples.xs), outcome


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result of `solve`. After a failure, the states and outputs not reached are NaN.

    Attributes:
        ts: The output times.
        xs: The states, with time on the first axis of every leaf.
        ys: What `Model.output` returns, likewise.
    """

    ts: Float[Array, " times"]
    xs: PyTree[Float[Array, "times ..."]]
    ys: PyTree[Float[Array, "times ..."]]
    _event_times: Float[Array, " events"] | None
    _event_indices: Int[Array, " events"] | None
    _outcome: Array
    _arrays: list[ArrayLike]
    """Those of the model."""
    _tolerances: TolerancePair
    _key: Array | None
    _recipe: Recipe = dataclasses.field(metadata={"static": True})

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the solve reached every output time, or a terminal event."""
        return self._outcome[..., 0] == Code.OK

    @property
    def status(self) -> Status:
        """How the solve ended."""
        return Status(self._outcome)

    @property
    def event_times(self) -> Float[Array, " events"]:
        """When declared events fired, in order, padded with NaN. They can be differentiated."""
        return self._outcome[..., :0] if self._event_times is None else self._event_times

    @property
    def event_indices(self) -> Int[Array, " events"]:
        """Which event fired at each of the `event_times`, padded with -1."""
        return (
            self.event_times.astype(jnp.int32)
            if self._event_indices is None
            else self._event_indices
        )

    @property
    def stats(self) -> dict[str, Array]:
        """The numbers of accepted `steps`, of `rejected` ones, and of `breakpoints` landed on."""
        outcome = Outcome.unpack(self._outcome.astype(jnp.int32))
        return {name: getattr(outcome, name) for name in ("steps", "rejected", "breakpoints")}

    def evaluate(self, t: ArrayLike) -> PyTree[Float[Array, "..."]]:
        """The state at any times up to the last output time, the history's included.

        The result has the shape of `t` in front, and can be differentiated. A plain solve of up to
        255 steps keeps them. Any other is integrated again on the same mesh, so pass all times at
        once.
        """
        if self._outcome.ndim > 1:
            return jax.vmap(lambda member: member.evaluate(t))(self)
        times = as_floats(t, "t")
        recipe = self._recipe
        known = None if is_traced(times) else np.asarray(times)
        kept = recipe.kept if recipe.kept and recipe.kept.outcome is self._outcome else None
        if kept and known is not None and known.size and kept.reaches(known):
            return kept.states_at(known, self.xs, recipe.skeleton, self._arrays)
        # Padding lets calls with different numbers of times share a compilation.
        size = padded_size(times.size, 64)
        padded = jnp.concatenate([times.ravel(), jnp.full(size - times.size, self.ts[0])])
        options = recipe.options._replace(capacity_retries=recipe.capacity_retries)
        request = Request(_states_at, recipe.skeleton, options)
        args = self.ts, self._tolerances, self._key
        xs = run(request, self._arrays, padded, *args, throw=recipe.throw).results
        return jax.tree.map(lambda x: x[: times.size].reshape(times.shape + x.shape[1:]), xs)

    def __repr__(self) -> str:
        shapes = jax.tree.map(jnp.shape, self.ys)
        return f"Solution(ys of shape {shapes}; {self.status})"
