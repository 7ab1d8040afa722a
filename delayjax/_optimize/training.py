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
from jaxtyping import Array, Bool, Float, PyTree

from .._jax.arrays import array_module, select
from .._jax.programs import jit_with_static
from .._jax.progress import progress
from .._jax.transforms import is_untransformed
from .criterion import BoundedProblem, Box, Point, is_usable
from .descent import Descent, Stop, begin_without_curvature

if TYPE_CHECKING:
    import optax

_ROUND = 25
"""The updates between two reports of progress."""


class _TrainingState(NamedTuple):
    """Where the optimiser stands."""

    x: Array
    last_good: Array
    """The last point at which the criterion could be evaluated."""
    optimizer_state: PyTree[Array]


class _Training(NamedTuple):
    iterate: _TrainingState
    best: Descent
    costs: Float[Array | np.ndarray, " iterations+1"]
    first_gradient_norm: Float[Array | np.ndarray, ""]


@dataclass(frozen=True)
class Trainer:
    """An optimiser, which sees the vector as the pytree that `as_tree` makes of it."""

    optimizer: "optax.GradientTransformation"
    as_tree: Callable[[Array | np.ndarray], PyTree[Array]]

    def _as_vector(self, tree: PyTree[Array], size: int) -> Array:
        """The inverse of `as_tree`, found by seeing where that puts each index."""
        places = np.concatenate(jax.tree.leaves(self.as_tree(np.arange(size))), axis=None)
        return jnp.concatenate(jax.tree.leaves(tree), axis=None)[np.argsort(places)]

    def _updated(
        self, evaluate: Callable[[Array], Point], iterate: _TrainingState, point: Point, box: Box
    ) -> _TrainingState:
        import optax

        x = iterate.x

        def value(tree: PyTree[Array]) -> Array:
            return _with_gradient(evaluate, self._as_vector(tree, x.size))

        gradient = self.as_tree(point.gradient)
        updates, optimizer_state = optax.with_extra_args_support(self.optimizer).update(
            gradient,
            iterate.optimizer_state,
            self.as_tree(x),
            value=point.cost,
            grad=gradient,
            value_fn=value,
        )
        moved = jnp.clip(x + self._as_vector(updates, x.size), box.lower, box.upper)
        return _TrainingState(moved, last_good=x, optimizer_state=optimizer_state)

    def step(self, problem: BoundedProblem, state: _Training) -> _Training:
        """One update, or half a step back if the criterion fails here."""
        box = problem.box
        iterate = state.iterate

        def evaluate(x: Array) -> Point:
            return problem.at(jnp.clip(x, box.lower, box.upper))

        point = evaluate(iterate.x)
        usable = is_usable(point)
        forward = self._updated(evaluate, iterate, point, box)
        back = iterate._replace(x=(iterate.x + iterate.last_good) / 2)

        best = _record(state.best, iterate.x, point)
        cost = jnp.where(usable, point.cost, jnp.inf)
        norm = _projected_gradient_norm(best, box)
        return _Training(
            iterate=select(usable, forward, back),
            best=best,
            costs=jnp.asarray(state.costs).at[best.iterations].set(cost),
            first_gradient_norm=jnp.where(best.iterations == 0, norm, state.first_gradient_norm),
        )


def _record(best: Descent, x: Array, point: Point) -> Descent:
    """The best point so far, after one more was evaluated."""
    usable = is_usable(point)
    improved = usable & (point.cost < best.point.cost)
    point = point._replace(curvature=best.point.curvature)
    return best._replace(
        x=select(improved, x, best.x),
        point=select(improved, point, best.point),
        iterations=best.iterations + 1,
        failure_info=select(usable, best.failure_info, point.info),
        failures=best.failures + ~usable,
    )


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
def _run(trainer: Trainer, problem: BoundedProblem, state: _Training, until: int) -> _Training:
    def running(state: _Training) -> Array:
        hopeless = (state.best.iterations >= 0) & ~jnp.isfinite(state.best.point.cost)
        return (state.best.iterations < until) & ~hopeless

    return lax.while_loop(running, partial(trainer.step, problem), state)


def _projected_gradient_norm(state: Descent, box: Box) -> Array:
    """The length of the part of the gradient that the bounds don't block."""
    xp = array_module((state, box))
    gradient = state.point.gradient
    is_blocked = xp.where(gradient > 0, state.x <= box.lower, state.x >= box.upper)
    return xp.linalg.norm(xp.where(is_blocked, 0, gradient))


def _has_settled(costs: Float[Array, " iterations+1"]) -> Bool[Array, ""]:
    """Whether the last tenth of the run gained little, and ended near the best cost."""
    best = costs.min()
    best_before = costs[: max(len(costs) * 9 // 10, 1)].min()
    with np.errstate(invalid="ignore"):
        total_gain = costs[0] - best
        slack = 1e-3 * abs(best) + 1e-9 * total_gain
        gained_little = best_before - best < array_module(costs).minimum(slack, 0.01 * total_gain)
        return gained_little & (costs[-1] - best < 50 * slack)


def _stop_reason(state: _Training, box: Box) -> Array:
    xp = array_module(state)
    # A learning rate that dies away also stops the cost from falling, but leaves a slope.
    is_level = _projected_gradient_norm(state.best, box) <= 1e-3 * state.first_gradient_norm
    converged = _has_settled(xp.asarray(state.costs)) & is_level
    stop = xp.where(converged, int(Stop.CONVERGED), int(Stop.RUNNING))
    return xp.where(xp.isfinite(state.costs.min()), stop, int(Stop.BAD_START)).astype("int32")


def train(
    trainer: Trainer, problem: BoundedProblem, x: Array, iterations: int
) -> tuple[Descent, Float[Array, " iterations+1"]]:
    """The best point met, without a curvature, and the cost at each iteration."""
    state = _Training(
        iterate=_TrainingState(x, x, trainer.optimizer.init(trainer.as_tree(x))),
        best=begin_without_curvature(x, problem.box, problem.criterion.layout.info),
        costs=np.full(iterations + 1, np.inf, x.dtype),
        first_gradient_norm=np.zeros((), x.dtype),
    )
    stride = _ROUND if is_untransformed() else iterations
    with progress("Training", iterations) as done:
        for first in range(0, iterations, stride):
            until = min(first + stride, iterations)
            state = jax.block_until_ready(_run(trainer, problem, state, until))
            done(until - first)

    state = state._replace(iterate=None)  # an optimiser's state may hold what NumPy can't
    state = jax.tree.map(array_module(state).asarray, state)
    best = state.best._replace(stop=_stop_reason(state, problem.box))
    return best, state.costs
