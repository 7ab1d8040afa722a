"""One local minimisation inside bounds, by a damped Newton-type method.

A criterion that supplies its Gauss-Newton matrix gets the Levenberg-Marquardt method; one that
supplies only a gradient gets BFGS under the same damping. `begin` makes the state and `descend`
advances it, so that `multistart` can pause many descents and continue only the promising ones.
"""

import enum
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from .._jax.arrays import array_module, select
from .._jax.kernels import fused, outside_kernels
from .arrow import Blocks, as_dense, masked, plus_diagonal
from .quadratic import minimise_in_box, predicted_decrease, secant_update

AUX_SIZE = 13
"""The length of `Point.aux`. It is fixed, so that `begin` needs no criterion to make a state."""


class Stop(enum.IntEnum):
    """Why a descent ended."""

    RUNNING = 0
    CONVERGED = 1
    BAD_START = 2
    BLOCKED = 3
    STALLED = 4
    OVER_BUDGET = 5


REASONS = {
    Stop.RUNNING: "the limit on iterations was reached; raise max_iterations",
    Stop.CONVERGED: "the cost is at a minimum",
    Stop.BAD_START: "the cost or its gradient is not finite at the start",
    Stop.BLOCKED: "the cost falls towards values at which the model can't be evaluated",
    Stop.STALLED: (
        "no step lowers the cost although its gradient is not zero. Either a sample sits on a "
        "jump or kink that moves with a parameter (hold that one fixed here and fit again), or the "
        "model is noisy or its gradient wrong"
    ),
    Stop.OVER_BUDGET: "no minimum was found that keeps to the budget",
}


class Point(NamedTuple):
    """What a criterion knows at one point. A cost that is not finite marks a failure."""

    cost: Float[Array, ""]
    gradient: Float[Array, " p"]
    curvature: Any
    """The Gauss-Newton approximation of the Hessian, or None from a first-order criterion."""
    floor: Float[Array, ""]
    """A fall in cost that is too small to matter even when the cost is near zero."""
    aux: Float[Array, " aux"]
    """Diagnostics returned with each evaluation. The optimiser only carries them along."""


class Box(NamedTuple):
    """Bounds, which may be infinite, and the relative accuracy of the criterion."""

    lower: Float[Array | np.ndarray, " p"]
    upper: Float[Array | np.ndarray, " p"]
    accuracy: Float[Array | np.ndarray, ""]


class Descent(NamedTuple):
    """The state of a descent, which can be paused and resumed."""

    x: Float[Array, "*starts p"]
    point: Point
    hessian: Any
    """The approximation in use: the point's curvature, or one built by BFGS updates."""
    scale: Float[Array, "*starts p"]
    """The typical size of each parameter."""
    metric: Float[Array, "*starts p"]
    """Marquardt's scaling: `damping * metric` is added to the diagonal of `hessian`."""
    damping: Float[Array, "*starts"]
    first_cost: Float[Array, "*starts"]
    iterations: Array
    """Trial points so far, rejected ones included; -1 before the start is evaluated."""
    min_iterations: Array
    """The iterations to make even if the start looks like a minimum."""
    rejections: Array
    """Trial points rejected in a row."""
    failure_aux: Float[Array, "*starts aux"]
    """The aux of the last trial point that could not be evaluated."""
    failures: Array
    """How many trial points could not be evaluated."""
    stop: Array
    """A `Stop`."""


class _Trial(NamedTuple):
    """A trial point, and what is known of the step to it."""

    point: Point
    step: Float[Array, " p"]
    usable: Array
    """Whether the cost and the gradient are finite."""
    gain_ratio: Array
    """The fall in cost, as a share of what the quadratic model predicted."""
    accepted: Array


def begin(
    x: Float[Array | np.ndarray, "*starts p"],
    box: Box,
    dense: bool = True,
    blocks: Blocks | None = None,
) -> Descent:
    """Descents from the points on the last axis of `x`.

    They have room for a curvature: an `Arrow` of these `blocks`, or else a matrix if `dense`.
    """
    xp = array_module((x, box))
    batch = x.shape[:-1]

    def full(value: float, *shape: int, dtype: DTypeLike = x.dtype) -> Array:
        return xp.full(batch + shape, value, dtype)

    width = xp.broadcast_to(box.upper - box.lower, x.shape)
    size = xp.abs(x)
    # Where zero is allowed, a small start says little about how far a parameter may travel.
    spans_zero = xp.isfinite(width) & xp.broadcast_to((box.lower <= 0) & (box.upper >= 0), x.shape)
    scale = xp.minimum(xp.where(spans_zero, xp.maximum(size, 0.01 * width), size), width)
    zeros = partial(full, 0)
    matrix = blocks.filled(zeros) if blocks else zeros(*[x.shape[-1] * dense] * 2)
    aux = zeros(AUX_SIZE)
    return Descent(
        x=xp.asarray(x),
        point=Point(full(xp.inf), xp.zeros_like(x), matrix, full(0), aux),
        hessian=matrix,
        scale=xp.where(scale > 0, scale, 1).astype(x.dtype),
        metric=xp.zeros_like(x),
        damping=full(1e-3),
        first_cost=full(0),
        iterations=full(-1, dtype="int32"),
        min_iterations=full(0, dtype="int32"),
        rejections=full(0, dtype="int32"),
        failure_aux=aux,
        failures=full(0, dtype="int32"),
        stop=full(Stop.RUNNING, dtype="int32"),
    )


def propose(state: Descent, box: Box) -> Array:
    """The next trial point: the minimum of the damped quadratic model inside the bounds."""
    x = state.x
    point = state.point
    damped = plus_diagonal(state.hessian, state.damping * state.metric)
    below = jnp.subtract(box.lower, x)
    above = jnp.subtract(box.upper, x)
    step = minimise_in_box(point.gradient, damped, below, above)
    # Round-off in x + step could stop just short of a bound, which would then not count as met.
    trial = jnp.where(step <= below, box.lower, jnp.where(step >= above, box.upper, x + step))
    return jnp.where(state.iterations < 0, x, jnp.clip(trial, box.lower, box.upper))


def _next_metric(state: Descent) -> Array:
    """How much the damping holds back each parameter, in the units of the curvature."""
    # The second term restrains a parameter that has next to no effect yet.
    reach = 0.01 * jnp.abs(state.point.gradient * state.scale).max() / state.scale**2
    return jnp.maximum(jnp.maximum(state.hessian.diagonal(), reach), 0.95 * state.metric)


def _next_damping(state: Descent, trial: _Trial) -> Array:
    """Less damping after a step that went as predicted, and more after a rejected one."""
    step = trial.step
    accept = trial.accepted
    ratio = trial.gain_ratio
    eased = state.damping * jnp.maximum(0.1, 1 - (2 * jnp.minimum(ratio, 1) - 1) ** 3)
    # Fletcher's rule: enough to halve a rejected step, and more each time in a row.
    stiffness = state.damping + step @ (state.hessian @ step) / (step @ (state.metric * step))
    growth = 2 ** (state.rejections + 1).astype(step.dtype) - 1
    raised = state.damping + growth * jnp.nan_to_num(stiffness)
    return jnp.where(state.iterations < 0, state.damping, jnp.where(accept, eased, raised))


def _next_hessian(state: Descent, trial: _Trial) -> Array:
    point = trial.point
    step = trial.step
    accept = trial.accepted
    usable = trial.usable
    change = point.gradient - state.point.gradient
    first = state.iterations < 0
    if point.curvature is not None:
        # Gauss-Newton crawls when residuals stay large. Where it misjudged the last step's
        # curvature while the cost hardly fell, BFGS takes over (after Fletcher and Xu).
        before = state.point.cost
        misjudged = jnp.abs(step @ change / (step @ (point.curvature @ step)) - 1) > 0.3
        slow = ~first & (point.cost > before - 0.005 * jnp.abs(before)) & misjudged
        corrected = select(slow, secant_update(state.hessian, step, change), point.curvature)
        return select(accept, corrected, state.hessian)
    # Unless the caller supplied a Hessian, the first step moves by a tenth of the typical sizes.
    initial = jnp.diag(10 * jnp.linalg.norm(point.gradient * state.scale) / state.scale**2)
    initial = jnp.where(jnp.any(state.hessian != 0), state.hessian, initial)
    bend = step @ state.hessian @ step
    # Oren and Luenberger's scaling: BFGS is slow to unlearn a curvature that is too high.
    shrink = jnp.where(accept & (bend > 0), jnp.clip(step @ change / bend, 0.3, 1), 1)
    updated = secant_update(shrink * state.hessian, step, change)
    # A trial far up a steep wall says nothing of the curvature here, and BFGS would not forget it.
    informative = usable & (state.rejections < 2) & (trial.gain_ratio > -1e6)
    return jnp.where(first, initial, select(informative, updated, state.hessian))


def _inactive_bounds(state: Descent, box: Box) -> Array:
    """Which parameters can move downhill without leaving their bounds."""
    x = state.x
    gradient = state.point.gradient
    pinned = ((x <= box.lower) & (gradient > 0)) | ((x >= box.upper) & (gradient < 0))
    return ~pinned & (box.lower < box.upper)


def _stop_reason(state: Descent, box: Box, trial: _Trial) -> Array:
    """Converged once a full Newton step would lower the cost by less than its tolerance."""
    step = trial.step
    usable = trial.usable
    exact = trial.point.curvature is not None
    x = state.x
    point = state.point
    free = _inactive_bounds(state, box)
    curvature = point.curvature if exact else state.hessian
    decrease = predicted_decrease(point.gradient, curvature, free)
    size = jnp.abs(point.cost)
    progress = state.first_cost - point.cost
    floor = point.floor if exact else (0.1 * box.accuracy) ** 2 * progress
    tolerance = jnp.clip((100 * box.accuracy) ** 2, 1e-18, 1e-7)
    converged = decrease <= tolerance * size + floor
    if not exact:  # BFGS knows nothing of directions it hasn't tried
        slope = jnp.max(jnp.where(free, jnp.abs(point.gradient * state.scale), 0))
        converged &= slope <= 100 * jnp.sqrt(tolerance) * size + 10 * box.accuracy * progress
    converged &= state.iterations >= state.min_iterations
    tiny_step = 100 * jnp.finfo(x.dtype).eps * jnp.maximum(jnp.abs(x), 1e-3 * state.scale)
    stuck = (state.rejections >= 8) | ((state.rejections > 0) & jnp.all(jnp.abs(step) <= tiny_step))
    # So near a minimum, the criterion's own error explains why no step is accepted.
    near = decrease <= 1e-4 * size + 1e6 * floor
    ending = jnp.where(near, Stop.CONVERGED, jnp.where(usable, Stop.STALLED, Stop.BLOCKED))
    return jnp.where(converged, Stop.CONVERGED, jnp.where(stuck, ending, Stop.RUNNING))


def _without_insensitive(point: Point, box: Box) -> Point:
    """Zero the derivatives by parameters whose whole range changes less than the noise does."""
    if point.curvature is None:
        return point
    sensitive = ~(point.curvature.diagonal() * (box.upper - box.lower) ** 2 < 100 * point.floor)
    curvature = masked(point.curvature, sensitive)
    return point._replace(gradient=jnp.where(sensitive, point.gradient, 0), curvature=curvature)


def _iterate(evaluate: Callable[[Array], Point], box: Box, state: Descent) -> Descent:
    # Fused into one CPU kernel each, the many small operations before and after the evaluation
    # compile and run much faster.
    x = fused(lambda: propose(state, box))
    point = evaluate(x)
    updated = fused(lambda: update(state, x, point, box))
    return updated._replace(stop=outside_kernels(updated.stop))


def _assess(state: Descent, step: Array, point: Point, box: Box) -> _Trial:
    """Accept a step that lowers the cost by some share of what the quadratic model predicted."""
    old = state.point
    usable = jnp.isfinite(point.cost) & jnp.all(jnp.isfinite(point.gradient))
    predicted = -(old.gradient @ step + step @ (state.hessian @ step) / 2)
    noise = box.accuracy * jnp.abs(old.cost)
    # Below the criterion's own error, two gradients measure the fall better than two costs do.
    blurred = (predicted < noise) & (point.cost < old.cost + noise)
    fall = jnp.where(blurred, -(old.gradient + point.gradient) @ step / 2, old.cost - point.cost)
    ratio = jnp.where(predicted > 0, fall / predicted, 0)
    return _Trial(point, step, usable, ratio, usable & ((state.iterations < 0) | (ratio > 1e-4)))


def update(state: Descent, x: Array, point: Point, box: Box) -> Descent:
    """The state after the criterion gave `point` at `x`."""
    point = _without_insensitive(point, box)
    trial = _assess(state, x - state.x, point, box)
    first = state.iterations < 0
    if point.curvature is None:  # the state of a loop must keep its structure
        point = point._replace(curvature=state.point.curvature)
    state = state._replace(
        x=jnp.where(trial.accepted, x, state.x),
        point=select(trial.accepted, point, state.point),
        hessian=_next_hessian(state, trial),
        damping=_next_damping(state, trial),
        first_cost=jnp.where(first, point.cost, state.first_cost),
        iterations=state.iterations + 1,
        rejections=jnp.where(trial.accepted, 0, state.rejections + 1),
        failure_aux=jnp.where(trial.usable, state.failure_aux, point.aux),
        failures=state.failures + (~trial.usable).astype(jnp.int32),
    )
    stop = jnp.where(first & ~trial.usable, Stop.BAD_START, _stop_reason(state, box, trial))
    return state._replace(metric=_next_metric(state), stop=stop.astype(jnp.int32))


def descend(
    evaluate: Callable[[Array], Point], box: Box, state: Descent, until: ArrayLike
) -> Descent:
    """Continue a descent until it stops or has made `until` iterations in all."""

    def running(state: Descent) -> Array:
        return (state.stop == Stop.RUNNING) & (state.iterations < until)

    return lax.while_loop(running, lambda state: _iterate(evaluate, box, state), state)


def with_dense_curvature(state: Descent) -> Descent:
    """One descent, with plain matrices in place of arrows."""
    point = state.point._replace(curvature=as_dense(state.point.curvature))
    return state._replace(point=point, hessian=as_dense(state.hessian))


def least_squares_point(residuals: Array, jacobian: Array, floor: Array, aux: Array) -> Point:
    """The point of the cost |residuals|^2."""
    gradient = 2 * jacobian.T @ residuals
    curvature = 2 * jacobian.T @ jacobian
    return Point(residuals @ residuals, gradient, curvature, floor, aux)
