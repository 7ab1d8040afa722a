"""`Solution`, the result of `solve`.

Beside the results, it holds all that the solve was given. So `evaluate` can repeat the solve on the
same mesh, and no history buffer has to travel with a solution.
"""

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
from .kept import FEWEST_PADDED_TIMES, KeptSteps
from .long_runs import integrate_in_bounded_memory
from .options import Options
from .problem.flatten import flatten_model
from .problem.tolerances import TolerancePair
from .status import CODE, Code, Outcome, Status


@dataclasses.dataclass(unsafe_hash=True, slots=True)
class Recipe:
    """The static part of what it takes to solve again."""

    skeleton: Skeleton
    options: Options
    throw: bool
    capacity_retries: int = dataclasses.field(compare=False)
    """How far the capacity had to grow. Solutions that differ in this can still be stacked."""
    kept: KeptSteps | None = dataclasses.field(compare=False)
    """Stacked solutions all get those of the first, so check `kept.outcome` before using them."""


def _states_at(
    model: Model,
    options: Options,
    t: Array,
    ts: Array,
    tolerances: TolerancePair,
    key: Array | None,
) -> tuple[PyTree[Array], Array]:
    """The states at `t`, on the mesh of a solve for the output times `ts`."""
    rtol, atol = tolerances
    flat = flatten_model(model, t, rtol, atol, end=jnp.max(ts), key=key)
    integrated = integrate_in_bounded_memory(flat.system, flat.problem, options, allow_history=True)
    return flat.states.unflatten(integrated.samples.xs), integrated.outcome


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
        return self._outcome[..., CODE] == Code.OK

    @property
    def status(self) -> Status:
        """How the solve ended."""
        return Status(self._outcome)

    @property
    def event_times(self) -> Float[Array, " events"]:
        """When declared events fired, in order, padded with NaN. They can be differentiated."""
        if self._event_times is None:
            return self._outcome[..., :0]  # empty, but with the axes of a batch
        return self._event_times

    @property
    def event_indices(self) -> Int[Array, " events"]:
        """Which event fired at each of the `event_times`, padded with -1."""
        if self._event_indices is None:
            return self.event_times.astype(jnp.int32)
        return self._event_indices

    @property
    def stats(self) -> dict[str, Array]:
        """The numbers of accepted `steps`, of `rejected` ones, and of `breakpoints` landed on."""
        outcome = Outcome.unpack(self._outcome.astype(jnp.int32))
        return {
            "steps": outcome.steps,
            "rejected": outcome.rejected,
            "breakpoints": outcome.breakpoints,
        }

    def evaluate(self, t: ArrayLike) -> PyTree[Float[Array, "..."]]:
        """The state at any times up to the last output time, the history's included.

        The result has the shape of `t` in front, and can be differentiated. A plain solve of up to
        255 steps keeps them. Any other is integrated again on the same mesh, so pass all times at
        once. For example, `solution.evaluate(np.linspace(0, 10, 500))` gives a curve to plot.

        Raises:
            ValueError: If a time lies after the last output time, unless `throw` was False.
        """
        is_batch = self._outcome.ndim > 1
        if is_batch:
            return jax.vmap(lambda member: member.evaluate(t))(self)

        times = as_floats(t, "t")
        kept = self._recipe.kept
        if kept is not None and kept.outcome is self._outcome and not is_traced(times):
            known = np.asarray(times)
            if known.size and kept.reaches(known):
                return kept.states_at(known, self.xs, self._recipe.skeleton, self._arrays)
        return self._integrate_again(times)

    def _integrate_again(self, times: Array | np.ndarray) -> PyTree[Array]:
        """The states at `times`, from a second solve on the same mesh."""
        size = padded_size(times.size, FEWEST_PADDED_TIMES)
        padding = jnp.full(size - times.size, self.ts[0])
        padded = jnp.concatenate([times.ravel(), padding])

        recipe = self._recipe
        options = recipe.options._replace(capacity_retries=recipe.capacity_retries)
        request = Request(_states_at, recipe.skeleton, options)
        answer = run(
            request, self._arrays, padded, self.ts, self._tolerances, self._key, throw=recipe.throw
        )

        def shaped_like_times(leaf: Array) -> Array:
            return leaf[: times.size].reshape(times.shape + leaf.shape[1:])

        return jax.tree.map(shaped_like_times, answer.results)

    def __repr__(self) -> str:
        shapes = jax.tree.map(jnp.shape, self.ys)
        return f"Solution(ys of shape {shapes}; {self.status})"
