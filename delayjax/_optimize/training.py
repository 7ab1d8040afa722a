"""Minimising with an optax optimiser, for more parameters than a Newton-type method can hold.

The result is a `Descent`, as from `multistart`, so that a fit reads both alike. Bounds are kept by
clipping after each update.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._jax.arrays import array_module, select
from .._jax.programs import jit_with_static
from .._jax.progress import progress
from .._jax.transforms import is_untransformed
from .descent import Box, Descent, Point, Stop, begin
from .multistart import Criterion

if TYPE_CHECKING:
    import optax

_ROUND = 25
"""The updates between two reports of progress."""


class _Training(NamedTuple):
    x: Array
    last_good: Array
    """The last point at which the criterion could be evaluated."""
    optimizer_state: PyTree[Array]
    best: Descent
    costs: Float[Array | np.ndarray, " iterations+1"]
    first_gradient_norm: Float[Array | np.ndarray, ""]


class _Inputs(NamedTuple):
    """The numbers that stay the same throughout."""

    args: PyTree[Array]
    box: Box
    extra: tuple[PyTree[Array], ...]


@dataclass(frozen=True)
class Trainer:
    """An optimiser, which sees the vector as the pytree that `as_tree` makes of it."""

    criterion: Criterion
    optimizer: "optax.GradientTransformation"
    as_tree: Callable[[Array | np.ndarray], PyTree[Array]]

    def _as_vector(self, tree: PyTree[Array], size: int) -> Array:
        """The inverse of `as_tree`, found by seeing where that puts each index."""
        places = np.concatenate(jax.tree.leaves(self.as_tree(np.arange(size))), axis=None)
        return jnp.concatenate(jax.tree.leaves(tree), axis=None)[np.argsort(places)]

    def _update(
        self, evaluate: Callable[[Array], Point], state: _Training, point: Point
    ) -> tuple[Array, PyTree[Array]]:
        import optax

        def value(tree: PyTree[Array]) -> Array:
            return _with_gradient(evaluate, self._as_vector(tree, state.x.size))

        gradient = self.as_tree(point.gradient)
        updates, optimizer_state = optax.with_extra_args_support(self.optimizer).update(
            gradient,
            state.optimizer_state,
            self.as_tree(state.x),
            value=point.cost,
            grad=gradient,
            value_fn=value,
        )
        return state.x + self._as_vector(updates, state.x.size), optimizer_state

    def step(self, inputs: _Inputs, state: _Training) -> _Training:
        """One update, or half a step back if the criterion fails here."""
        args, box, extra = inputs

        def evaluate(x: Array) -> Point:
            return self.criterion(args, jnp.clip(x, box.lower, box.upper), *extra)

        best = state.best
        point = evaluate(state.x)
        usable = jnp.isfinite(point.cost) & jnp.all(jnp.isfinite(point.gradient))
        x, optimizer_state = self._update(evaluate, state, point)
        forward = jnp.clip(x, box.lower, box.upper), state.x, optimizer_state
        back = (state.x + state.last_good) / 2, state.last_good, state.optimizer_state
        found = state.x, point._replace(curvature=best.point.curvature)
        improved = usable & (point.cost < best.point.cost)
        best_x, best_point = select(improved, found, (best.x, best.point))
        best = best._replace(
            x=best_x,
            point=best_point,
            iterations=best.iterations + 1,
            failure_aux=jnp.where(usable, best.failure_aux, point.aux),
            failures=best.failures + ~usable,
        )
        costs = (
            jnp.asarray(state.costs).at[best.iterations].set(jnp.where(usable, point.cost, jnp.inf))
        )
        first_norm = jnp.where(
            best.iterations == 0, _projected_gradient_norm(best, box), state.first_gradient_norm
        )
        return _Training(*select(usable, forward, back), best, costs, first_norm)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_gradient(evaluate: Callable[[Array], Point], x: Array) -> Array:
    """The cost, for line searches, with the gradient that the criterion itself supplies."""
    return evaluate(x).cost


@_with_gradient.defjvp
def _supplied_gradient(
    evaluate: Callable[[Array], Point], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    point = evaluate(*primals)
    return point.cost, point.gradient @ tangents[0]


@jit_with_static(1)
def _run(trainer: Trainer, inputs: _Inputs, state: _Training, until: int) -> _Training:
    def running(state: _Training) -> Array:
        hopeless = (state.best.iterations >= 0) & ~jnp.isfinite(state.best.point.cost)
        return (state.best.iterations < until) & ~hopeless

    return lax.while_loop(running, partial(trainer.step, inputs), state)


def _projected_gradient_norm(state: Descent, box: Box) -> Array:
    """The length of the part of the gradient that the bounds don't block."""
    xp = array_module((state, box))
    x = state.x
    gradient = state.point.gradient
    blocked = xp.where(gradient > 0, x <= box.lower, x >= box.upper)
    return xp.linalg.norm(xp.where(blocked, 0, gradient))


def _stop_reason(costs: Array, flat: Array) -> Array:
    """Converged if the last tenth of the run gained little, and ended near a `flat` best."""
    xp = array_module(costs)
    best = costs.min()
    earlier = costs[: max(len(costs) * 9 // 10, 1)].min()
    with np.errstate(invalid="ignore"):
        slack = 1e-3 * abs(best) + 1e-9 * (costs[0] - best)
        settled = (earlier - best < xp.minimum(slack, 0.01 * (costs[0] - best))) & (
            costs[-1] - best < 50 * slack
        )
    stop = xp.where(settled & flat, int(Stop.CONVERGED), int(Stop.RUNNING))
    return xp.where(xp.isfinite(best), stop, int(Stop.BAD_START)).astype("int32")


def train(
    trainer: Trainer,
    args: PyTree[Array],
    box: Box,
    x: Array,
    iterations: int,
    extra: tuple[PyTree[Array], ...] = (),
) -> tuple[Descent, Float[Array, " iterations+1"]]:
    """The best point met, without a curvature, and the cost at each iteration."""
    inputs = _Inputs(args, box, extra)
    costs = np.full(iterations + 1, np.inf, x.dtype)
    optimizer_state = trainer.optimizer.init(trainer.as_tree(x))
    state = _Training(
        x, x, optimizer_state, begin(x, box, dense=False), costs, np.zeros((), x.dtype)
    )
    stride = _ROUND if is_untransformed() else iterations
    with progress("Training", iterations) as done:
        for first in range(0, iterations, stride):
            until = min(first + stride, iterations)
            state = jax.block_until_ready(_run(trainer, inputs, state, until))
            done(until - first)
    best, costs = jax.tree.map(array_module(state).asarray, (state.best, state.costs))
    # A learning rate that dies away also stops the cost from falling.
    flat = _projected_gradient_norm(best, box) <= 1e-3 * array_module(state).asarray(
        state.first_gradient_norm
    )
    return best._replace(stop=_stop_reason(costs, flat)), costs
