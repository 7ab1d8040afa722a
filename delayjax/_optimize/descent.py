"""One local minimisation inside bounds, by a damped Newton-type method.

A criterion that supplies its Gauss-Newton matrix gets the Levenberg-Marquardt method; one that
supplies only a gradient gets BFGS under the same damping. `begin` makes the state, `propose` gives
the next trial point, and `update` takes in what was found there. The loop is in `advance.py`.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import array_module, select
from .arrow import as_dense, masked, plus_diagonal
from .criterion import Box, Point, PointLayout, is_usable
from .quadratic import minimise_in_box, predicted_decrease, secant_update

_FIRST_DAMPING = 1e-3
_LEAST_GAIN_RATIO = 1e-4
"""A step is accepted if the cost falls by at least this share of the predicted fall."""
_MOST_REJECTIONS = 8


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
    iterations: Int[Array, "*starts"]
    """Trial points so far, rejected ones included; -1 before the start is evaluated."""
    min_iterations: Int[Array, "*starts"]
    """The iterations to make even if the start looks like a minimum."""
    rejections: Int[Array, "*starts"]
    """Trial points rejected in a row."""
    failure_info: Any
    """The `Point.info` of the last trial point that could not be evaluated."""
    failures: Int[Array, "*starts"]
    """How many trial points could not be evaluated."""
    stop: Int[Array, "*starts"]
    """A `Stop`."""

    def is_running(self, until: Array | np.ndarray | int) -> Bool[Array, "*starts"]:
        """Whether it has neither stopped, nor made `until` iterations in all."""
        return (self.stop == int(Stop.RUNNING)) & (self.iterations < until)


class _Trial(NamedTuple):
    """A trial point, and what is known of the step to it."""

    point: Point
    step: Float[Array, " p"]
    usable: Bool[Array, ""]
    gain_ratio: Float[Array, ""]
    """The fall in cost, as a share of what the quadratic model predicted."""
    accepted: Bool[Array, ""]


def typical_sizes(x: Float[Array | np.ndarray, "*starts p"], box: Box) -> Array:
    """How far each parameter may be expected to move from `x`."""
    xp = array_module((x, box))
    width = xp.broadcast_to(box.upper - box.lower, x.shape)
    size = xp.abs(x)
    # Where zero is allowed, a small start says little about how far a parameter may travel.
    allows_zero = xp.broadcast_to((box.lower <= 0) & (box.upper >= 0), x.shape)
    size = xp.where(allows_zero & xp.isfinite(width), xp.maximum(size, 0.01 * width), size)
    size = xp.minimum(size, width)
    return xp.where(size > 0, size, 1).astype(x.dtype)


def begin(x: Float[Array | np.ndarray, "*starts p"], box: Box, layout: PointLayout) -> Descent:
    """Descents from the points on the last axis of `x`, for a criterion of this `layout`."""
    # Terms make one cost of several, and BFGS needs a matrix even if the criterion has none.
    blank = layout._replace(n_costs=1, has_curvature=True).blank(x)
    return _unevaluated(x, box, blank)


def begin_without_curvature(x: Array | np.ndarray, box: Box, info: Any = ()) -> Descent:
    """A state that only records where another method ended. It has no room for a p by p matrix."""
    blank = PointLayout(info, has_curvature=False).blank(x)
    empty = array_module(x).zeros((*x.shape[:-1], 0, 0), x.dtype)
    return _unevaluated(x, box, blank._replace(curvature=empty))


def _unevaluated(x: Array | np.ndarray, box: Box, blank: Point) -> Descent:
    xp = array_module((x, box))
    starts = x.shape[:-1]
    no_count = xp.zeros(starts, "int32")
    return Descent(
        x=xp.asarray(x),
        point=blank._replace(cost=xp.full(starts, np.inf, x.dtype)),
        hessian=blank.curvature,
        scale=typical_sizes(x, box),
        metric=xp.zeros_like(x),
        damping=xp.full(starts, _FIRST_DAMPING, x.dtype),
        first_cost=xp.zeros(starts, x.dtype),
        iterations=xp.full(starts, -1, "int32"),
        min_iterations=no_count,
        rejections=no_count,
        failure_info=blank.info,
        failures=no_count,
        stop=xp.full(starts, int(Stop.RUNNING), "int32"),
    )


def propose(state: Descent, box: Box) -> Float[Array, " p"]:
    """The next trial point: the minimum of the damped quadratic model inside the bounds."""
    damped = plus_diagonal(state.hessian, state.damping * state.metric)
    least_step = jnp.subtract(box.lower, state.x)
    most_step = jnp.subtract(box.upper, state.x)
    step = minimise_in_box(state.point.gradient, damped, least_step, most_step)

    # Round-off in x + step could stop just short of a bound, which would then not count as met.
    trial = jnp.where(step >= most_step, box.upper, state.x + step)
    trial = jnp.where(step <= least_step, box.lower, trial)
    trial = jnp.clip(trial, box.lower, box.upper)
    return jnp.where(state.iterations < 0, state.x, trial)


def update(state: Descent, x: Float[Array, " p"], point: Point, box: Box) -> Descent:
    """The state after the criterion gave `point` at `x`."""
    point = _without_insensitive(point, box)
    trial = _assess(state, x - state.x, point, box)
    is_first = state.iterations < 0
    if point.curvature is None:  # the state of a loop must keep its structure
        point = point._replace(curvature=state.point.curvature)

    state = state._replace(
        x=jnp.where(trial.accepted, x, state.x),
        point=select(trial.accepted, point, state.point),
        hessian=_next_hessian(state, trial),
        damping=_next_damping(state, trial),
        first_cost=jnp.where(is_first, point.cost, state.first_cost),
        iterations=state.iterations + 1,
        rejections=jnp.where(trial.accepted, 0, state.rejections + 1),
        failure_info=select(trial.usable, state.failure_info, point.info),
        failures=state.failures + (~trial.usable).astype(jnp.int32),
    )
    stop = jnp.where(is_first & ~trial.usable, Stop.BAD_START, _stop_reason(state, box, trial))
    return state._replace(metric=_next_metric(state), stop=stop.astype(jnp.int32))


def _without_insensitive(point: Point, box: Box) -> Point:
    """Zero the derivatives for parameters whose whole range changes less than the noise does."""
    if point.curvature is None:
        return point
    rise_over_range = point.curvature.diagonal() * (box.upper - box.lower) ** 2
    # Negated, so that the NaN of no curvature times an infinite range counts as sensitive.
    sensitive = ~(rise_over_range < 100 * point.floor)
    return point._replace(
        gradient=jnp.where(sensitive, point.gradient, 0),
        curvature=masked(point.curvature, sensitive),
    )


def _assess(state: Descent, step: Array, point: Point, box: Box) -> _Trial:
    """Accept a step that lowers the cost by some share of what the quadratic model predicted."""
    old = state.point
    predicted_fall = -(old.gradient @ step + step @ (state.hessian @ step) / 2)

    # Below the criterion's own error, two gradients measure the fall better than two costs do.
    cost_error = box.accuracy * jnp.abs(old.cost)
    is_blurred = (predicted_fall < cost_error) & (point.cost < old.cost + cost_error)
    fall_by_gradients = -(old.gradient + point.gradient) @ step / 2
    fall = jnp.where(is_blurred, fall_by_gradients, old.cost - point.cost)

    gain_ratio = jnp.where(predicted_fall > 0, fall / predicted_fall, 0)
    usable = is_usable(point)
    accepted = usable & ((state.iterations < 0) | (gain_ratio > _LEAST_GAIN_RATIO))
    return _Trial(point, step, usable, gain_ratio, accepted)


def _next_metric(state: Descent) -> Array:
    """How much the damping holds back each parameter, in the units of the curvature."""
    # This floor restrains a parameter that has next to no effect yet.
    steepest = jnp.abs(state.point.gradient * state.scale).max()
    floor = 0.01 * steepest / state.scale**2
    # It forgets slowly, so that one flat spot doesn't release a parameter all at once.
    return jnp.maximum(jnp.maximum(state.hessian.diagonal(), floor), 0.95 * state.metric)


def _next_damping(state: Descent, trial: _Trial) -> Array:
    """Less damping after a step that went as predicted, and more after a rejected one."""
    step = trial.step
    # Nielsen's rule.
    eased = state.damping * jnp.maximum(0.1, 1 - (2 * jnp.minimum(trial.gain_ratio, 1) - 1) ** 3)
    # Fletcher's rule: enough to halve a rejected step, and more each time in a row.
    stiffness = state.damping + step @ (state.hessian @ step) / (step @ (state.metric * step))
    growth = 2 ** (state.rejections + 1).astype(step.dtype) - 1
    raised = state.damping + growth * jnp.nan_to_num(stiffness)

    damping = jnp.where(trial.accepted, eased, raised)
    return jnp.where(state.iterations < 0, state.damping, damping)


def _next_hessian(state: Descent, trial: _Trial) -> Array:
    gradient_change = trial.point.gradient - state.point.gradient
    if trial.point.curvature is None:
        return _bfgs_hessian(state, trial, gradient_change)
    return _gauss_newton_hessian(state, trial, gradient_change)


def _gauss_newton_hessian(state: Descent, trial: _Trial, gradient_change: Array) -> Array:
    """The point's own curvature, unless that has just proved poor.

    Gauss-Newton crawls when residuals stay large. Where it misjudged the last step's curvature
    while the cost hardly fell, BFGS takes over (after Fletcher and Xu).
    """
    step = trial.step
    curvature = trial.point.curvature
    misjudged = jnp.abs(step @ gradient_change / (step @ (curvature @ step)) - 1) > 0.3
    hardly_fell = trial.point.cost > state.point.cost - 0.005 * jnp.abs(state.point.cost)
    crawls = (state.iterations >= 0) & hardly_fell & misjudged

    corrected = select(crawls, secant_update(state.hessian, step, gradient_change), curvature)
    return select(trial.accepted, corrected, state.hessian)


def _bfgs_hessian(state: Descent, trial: _Trial, gradient_change: Array) -> Array:
    step = trial.step
    # Unless the caller supplied a Hessian, the first step moves by a tenth of the typical sizes.
    steepness = jnp.linalg.norm(trial.point.gradient * state.scale)
    initial = jnp.diag(10 * steepness / state.scale**2)
    initial = jnp.where(jnp.any(state.hessian != 0), state.hessian, initial)

    # Oren and Luenberger's scaling: BFGS is slow to unlearn a curvature that is too high.
    expected = step @ state.hessian @ step
    shrink = jnp.clip(step @ gradient_change / expected, 0.3, 1)
    shrink = jnp.where(trial.accepted & (expected > 0), shrink, 1)
    updated = secant_update(shrink * state.hessian, step, gradient_change)

    # A trial far up a steep wall says nothing of the curvature here, and BFGS would not forget it.
    informative = trial.usable & (state.rejections < 2) & (trial.gain_ratio > -1e6)
    return jnp.where(state.iterations < 0, initial, select(informative, updated, state.hessian))


def _can_move(state: Descent, box: Box) -> Bool[Array, " p"]:
    """Which parameters can move downhill without leaving their bounds."""
    held_below = (state.x <= box.lower) & (state.point.gradient > 0)
    held_above = (state.x >= box.upper) & (state.point.gradient < 0)
    return ~(held_below | held_above) & (box.lower < box.upper)


def _is_stuck(state: Descent, step: Array) -> Bool[Array, ""]:
    """Whether steps keep being rejected, or a rejected one was lost in round-off."""
    size = jnp.maximum(jnp.abs(state.x), 1e-3 * state.scale)
    is_tiny = jnp.all(jnp.abs(step) <= 100 * jnp.finfo(step.dtype).eps * size)
    return (state.rejections >= _MOST_REJECTIONS) | ((state.rejections > 0) & is_tiny)


def _stop_reason(state: Descent, box: Box, trial: _Trial) -> Array:
    """Converged once a full Newton step would lower the cost by less than its tolerance."""
    point = state.point
    can_move = _can_move(state, box)
    size = jnp.abs(point.cost)
    # The cost is quadratic in the error of the parameters, hence the square.
    tolerance = jnp.clip((100 * box.accuracy) ** 2, 1e-18, 1e-7)

    if trial.point.curvature is not None:
        decrease = predicted_decrease(point.gradient, point.curvature, can_move)
        floor = point.floor
        is_level = True
    else:
        decrease = predicted_decrease(point.gradient, state.hessian, can_move)
        fall_so_far = state.first_cost - point.cost
        floor = (0.1 * box.accuracy) ** 2 * fall_so_far
        # BFGS knows nothing of directions that it hasn't tried, so the slope must be small too.
        slope = jnp.max(jnp.where(can_move, jnp.abs(point.gradient * state.scale), 0))
        is_level = slope <= 100 * jnp.sqrt(tolerance) * size + 10 * box.accuracy * fall_so_far

    converged = (decrease <= tolerance * size + floor) & is_level
    converged &= state.iterations >= state.min_iterations

    # So near a minimum, the criterion's own error explains why no step is accepted.
    is_near = decrease <= 1e-4 * size + 1e6 * floor
    obstacle = jnp.where(trial.usable, Stop.STALLED, Stop.BLOCKED)
    if_stuck = jnp.where(is_near, Stop.CONVERGED, obstacle)
    otherwise = jnp.where(_is_stuck(state, trial.step), if_stuck, Stop.RUNNING)
    return jnp.where(converged, Stop.CONVERGED, otherwise)


def with_dense_curvature(state: Descent) -> Descent:
    """One descent, with plain matrices in place of arrows."""
    point = state.point._replace(curvature=as_dense(state.point.curvature))
    return state._replace(point=point, hessian=as_dense(state.hessian))
